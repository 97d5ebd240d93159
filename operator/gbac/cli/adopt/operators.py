"""Reading the manifests of other operators."""

from collections.abc import Iterable

from pydantic import ValidationError

from gbac.cli.adopt.operator_kinds import KINDS, REDPANDA, STRIMZI, OperatorObject
from gbac.cli.sources.loaded import Loaded
from gbac.documents import line_of
from gbac.resources.folders import Finder, Place, emptiness, refusal
from gbac.resources.other_tools import FROM_THE_BROKER
from gbac.resources.schema import faults
from gbac.text import InputError, did_you_mean, listed, printable, quoted
from gbac.yaml_reader import Fields


def read(loaded: Loaded, places: list[Place], exclude: Iterable[str], cluster: str | None) -> dict[str, str]:
    """Put what they declare in `loaded.present`, and return the namespace of each principal's object."""
    found = _objects(loaded, places, exclude)
    clusters = sorted({one.cluster or "unnamed" for one, _ in found})
    if cluster not in clusters and (cluster or len(clusters) > 1):
        raise InputError(f"the manifests are for {listed(clusters)}; choose one with --cluster")
    taken: dict[str, tuple[OperatorObject, str]] = {}
    for one, location in found:
        if cluster not in (None, one.cluster or "unnamed"):
            continue
        if one.metadata.deleted:
            loaded.warn(f"{location}: {printable(one.principal)} is being deleted, so it is left out")
            continue
        if first := taken.get(one.principal):
            both = f"{quoted(one.principal)} is also declared at {first[1]}, and each undoes the other"
            raise InputError(f"{location}: {both}; remove one")
        taken[one.principal] = one, location
        if one.left_to_others:
            what = f"leaves its {' and '.join(one.left_to_others)} to others; to have those, import from the broker"
            loaded.warn(f"{location}: {printable(one.principal)} {what}")
    loaded.present = {entry for one, _ in taken.values() for entry in one.entries()}
    return {principal: one.metadata.namespace for principal, (one, _) in taken.items() if one.metadata.namespace}


def _objects(loaded: Loaded, places: list[Place], exclude: Iterable[str]) -> list[tuple[OperatorObject, str]]:
    skipped = set()

    def wanted(body: Fields) -> bool:
        spec, kind = body.get("spec"), str(body.get("kind"))
        authorization = spec.get("authorization") if isinstance(spec, dict) else None
        # One under a misspelt kind or apiVersion may have a deny, so it must not be skipped.
        if kind in KINDS.get(_group(body), ()) or (isinstance(authorization, dict) and "acls" in authorization):
            return True
        if "kind" in body:
            skipped.add(kind)
        return False

    found, finder = [], Finder(wanted, list(KINDS), exclude, loaded.warn)
    errors = finder.errors
    for file, body in finder.objects(places):
        location, kind, kinds = f"{file}:{body.line}", str(body.get("kind")), KINDS.get(_group(body))
        if not kinds:
            version = f"{STRIMZI}/v1beta2" if kind in KINDS[STRIMZI] else f"{REDPANDA}/v1alpha2"
            errors.append(f"{location}: apiVersion: write {version}, or skip the file with --exclude")
        elif kind not in kinds:
            errors.append(f"{location}: kind: unknown; {did_you_mean(kind, kinds)}")
        else:
            try:
                found.append((kinds[kind].model_validate(body), location))
            except ValidationError as error:
                errors += [f"{file}:{line_of(body, fault)}: {fault}" for fault in faults(error, model=kinds[kind])]
    for place in finder.empty:
        expected = f"no Group or RedpandaRole or User of {REDPANDA}, and no KafkaUser of {STRIMZI}"
        others = f", and other kinds such as {quoted(min(skipped))} are not read" if skipped else ""
        errors.append(emptiness(place, f"has {expected}{others}; {FROM_THE_BROKER}"))
    if errors:
        raise refusal(errors)
    if skipped:
        loaded.warn(f"skipped the objects of other kinds: {listed(sorted(skipped))}")
    return found


def _group(body: Fields) -> str:
    return str(body.get("apiVersion")).partition("/")[0]
