"""The report's rows, as CSV and as JSON."""

import csv
import functools
import io
import json
import re
from collections.abc import Iterator

from gbac.cli.report.contents import Contents
from gbac.cli.report.web_page import as_html
from gbac.cli.shapes import acl_json, entry_json, role_json
from gbac.cli.sources.loaded import Loaded
from gbac.policy.access import Access
from gbac.policy.entries import ROLE, WILDCARD, Member
from gbac.text import printable, timestamp

_COLUMNS = "principal resourceType patternType name host operation access basis role rule source boundBy".split()  # noqa: SIM905
# Where a spreadsheet could begin a formula: a field's start, or after the semicolon that some locales split at.
_FORMULA = re.compile(r"""(?:^|(?<=;))(?=[ "]*[-=+@'\uff0d\uff1d\uff0b\uff20])""")


def _rows(loaded: Loaded) -> Iterator[tuple[str, ...]]:
    """A row of `_COLUMNS` for each principal, resource, host and operation that a rule decides."""
    policy, ends = loaded.declared.policy, loaded.ends
    access, members, worded = Access(policy), policy.members_by_role(), functools.cache(str)
    bound_by = {(role, member): source for role, held in members.items() for member, source in reversed(held)}
    for principal in access.principals:
        for scope, verdicts in access.cells(principal):
            resource = scope if scope.name else (scope.resource_type, "literal", WILDCARD)
            for operation, host, allowed, basis, rule in verdicts:
                holder = words = source = ""
                if rule:
                    acl, source = rule
                    holder, words = acl.principal, worded(acl)
                    if ends and (end := ends.get(acl, ends.get(Member(holder, principal)))):
                        words += f", until {timestamp(end)}"
                role = holder.removeprefix(ROLE) if holder.startswith(ROLE) else ""
                how = basis, role, words, source, bound_by.get((holder, principal), "")
                yield principal, *resource, host, operation, "allowed" if allowed else "denied", *how


def _csv(contents: Contents) -> str:
    text, inert = io.StringIO(), functools.cache(lambda field: _FORMULA.sub("'", printable(field)))
    text.write("\ufeff")  # or Excel takes it for a legacy code page
    writer = csv.writer(text)
    writer.writerow(_COLUMNS)
    writer.writerows(map(inert, row) for row in _rows(contents.loaded))
    return text.getvalue()


def _json(contents: Contents) -> str:
    loaded, unmanaged = contents.loaded, contents.unmanaged()
    ending = sorted((end, entry) for entry, end in loaded.ends.items())
    answer = {
        "access": [dict(zip(_COLUMNS, row, strict=True)) for row in _rows(loaded)],
        "roles": [role_json(role, loaded.ends) for role in loaded.roles()],
        "foreign": None if unmanaged is None else list(map(entry_json, unmanaged)),
        "ends": [entry_json(entry) | {"expiresAt": timestamp(end)} for end, entry in ending],
        "use": [acl_json(acl) | {"verdict": it.verdict, "reason": it.reason} for acl, it in contents.use.items()],
    }
    return json.dumps(answer | contents.facts()) + "\n"


FORMATS = {"html": as_html, "csv": _csv, "json": _json}
