"""When declared access ends."""

from gbac.policy.entries import Entry
from gbac.resources.declarations import Declarations


def ends_of(declared: Declarations) -> dict[Entry, float]:
    """When each ACL or membership of the policy goes, in seconds since 1970, if all that declare it expire."""
    ends: dict[Entry, float] = {}
    lasting = []
    for key, compiled in declared.compiled.items():
        if (end := declared.resources[key].expires) is None:
            lasting.append(compiled.entries)
        else:
            ends |= {entry: max(end, ends.get(entry, end)) for entry in compiled.entries}
    if not ends:
        return ends
    kept = {entry for entries in lasting for entry in entries if entry in ends}
    return {entry: end for entry, end in ends.items() if entry not in kept}
