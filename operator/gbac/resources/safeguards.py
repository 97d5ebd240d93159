"""Edits that change nobody's access, but change what guards it: checks, tenants and a connection's settings."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from pydantic.alias_generators import to_camel

from gbac.policy.analysis import Crowd
from gbac.policy.entries import GROUP, OPERATIONS, USER, WILDCARD
from gbac.resources import waivers
from gbac.resources.checks import Claim
from gbac.resources.connection import ClusterConnection, Prune
from gbac.resources.declarations import Declarations
from gbac.resources.findings import failure_of, lockouts_in
from gbac.resources.objects import Key
from gbac.resources.oidc import Oidc
from gbac.resources.principals import any_includes
from gbac.resources.tenants import TEAM, Limits, Tenancy
from gbac.text import listed, quoted


class Edit(NamedTuple):
    key: Key
    kind: Literal["check", "connection", "tenant", "mode", "warnOnlyFor", "oidc", "lockout", "prune"]
    text: str
    weakens: bool = True


def edits(old: Declarations, new: Declarations) -> Iterator[Edit]:
    yield from _of_checks(old, new)
    yield from _of_lockouts(old, new)
    key = old.connection_key
    if old.connection and not new.connection:
        yield Edit(key, "connection", f"{key} is removed, so nothing is applied or revoked through it any more")
    elif new.connection:
        was = old.connection or ClusterConnection.model_construct(warn_only_for=[])
        for edit in (
            *_of_tenants(key, was, new.connection, new.namespaces),
            *_of_settings(key, was, new.connection),
            *_of_prune(key, was.prune, new.connection.prune),
        ):
            if old.connection or edit.kind != "oidc":
                yield edit._replace(text=f"{key}: {edit.text}")


def _of_checks(old: Declarations, new: Declarations) -> Iterator[Edit]:
    """The checks that are removed or weakened.

    A check may be renamed, moved, split or made stronger, as long as all that it said is still said.
    """
    successors = {claim.title: claim for claims in new.claims.values() for claim in claims}
    for key, claims in old.claims.items():
        for claim in claims:
            successor = successors.get(claim.title)
            if successor == claim:
                continue
            covering = [other for other in successors.values() if not any(_shortfalls(claim, other, new.now))]
            if not (lost := _operations(claim).difference(*map(_operations, covering))):
                continue
            if not successor:
                yield Edit(key, "check", f"{claim.title} is removed")
                continue
            how = list(_shortfalls(claim, successor, new.now))
            if dropped := lost - _operations(successor):
                how.append(f"it no longer covers {', '.join(sorted(dropped))}")
            yield Edit(key, "check", f"{claim.title} is weakened: {'; '.join(how)}")


def _of_lockouts(old: Declarations, new: Declarations) -> Iterator[Edit]:
    """A new or changed lockout weakens the enforced `allowed` checks that fail because of it."""
    standing = {(resource.key, old.compiled[resource.key].entries) for resource in lockouts_in(old)}
    for resource in lockouts_in(new):
        compiled = new.compiled[resource.key]
        if (resource.key, compiled.entries) in standing:
            continue
        without = new.policy.changed([], [(entry, compiled.source) for entry in compiled.entries])
        guarding = (claim for claims in new.claims.values() for claim in claims if claim.allowed and claim.enforced)
        for claim in guarding:
            if failure_of(claim, new.policy) and not failure_of(claim, without):
                yield Edit(resource.key, "lockout", f"{claim.title} is overridden by the lockout {resource.key}")


def _operations(claim: Claim) -> set[str]:
    return set(OPERATIONS[claim.scope.resource_type] if "All" in claim.operations else claim.operations)


def _shortfalls(old: Claim, new: Claim, now: float) -> Iterator[str]:
    """Each way in which the new check says less than the old, apart from its operations."""
    if not new.scope.holds(old.scope):
        yield "it no longer covers all the names that it did"
    if old.allowed != new.allowed:
        yield f"it now expects {'allowed' if new.allowed else 'denied'}"
    if old.enforced and not new.enforced:
        yield "it now only warns"
    if new.namespace not in (None, old.namespace):
        yield f"it is now enforced only on namespace {new.namespace}"
    if new.host not in (WILDCARD, old.host):
        yield f"it now covers only the host {new.host}"
    if old.crowd and not (new.crowd and _includes(new.crowd, old.crowd)):
        yield "it no longer covers everyone that it did"
    for waiver in waivers.in_force(new, now):
        if not any(had.principal == waiver.principal and had.end >= waiver.end for had in old.waivers):
            yield f"it now has a waiver for {waiver}"


def _includes(wide: Crowd, narrow: Crowd) -> bool:
    """Whether everyone in the narrow crowd is in the wide one."""
    if not (one := narrow.exactly):
        return not wide.exactly and wide.required <= narrow.required and wide.excluded <= narrow.excluded
    if wide.exactly:
        return (wide.exactly.user, set(wide.exactly.groups)) == (one.user, set(one.groups))
    principals = {USER + one.user, *(GROUP + group for group in one.groups)}
    return wide.required <= principals and principals.isdisjoint(wide.excluded)


def _of_tenants(key: Key, old: ClusterConnection, new: ClusterConnection, in_use: Iterable[str]) -> Iterator[Edit]:
    if old.tenants is None:
        return
    if new.tenants is None:
        yield Edit(key, "tenant", "spec.tenants is removed, so every namespace becomes unrestricted")
        return
    before, after = Tenancy(old.tenants), Tenancy(new.tenants)
    # A pattern is compared as a namespace that has {team} for its *, so that its prefixes stay as they are written.
    patterns = [pattern.replace(WILDCARD, TEAM) for pattern, _ in (*after.patterns, *before.patterns)]
    loosened_patterns: set[int] = set()
    for namespace in dict.fromkeys([*after.names, *before.names, *patterns, *sorted(in_use)]):
        by_pattern = {place.index for place in after.places(namespace) if place.team}
        if TEAM not in namespace and namespace not in before.names and by_pattern & loosened_patterns:
            continue  # the edit of its pattern is listed already
        for change in _loosenings(before.limits(namespace), after.limits(namespace)):
            yield Edit(key, "tenant", f"namespace {namespace} {change}")
            if TEAM in namespace:
                loosened_patterns |= by_pattern


def _loosenings(old: Limits | None, new: Limits | None) -> Iterator[str]:
    if not old:
        return
    if not new:
        yield "becomes an unrestricted tenant"
        return
    for field, prefixes in new.prefixes.items():
        if more := [prefix for prefix in prefixes if not prefix.startswith(old.prefixes.get(field, ()))]:
            yield f"may now name {field} that begin with {listed(more)}"
    freed = [pattern for pattern in old.reserved if not any_includes(new.reserved, pattern)]
    if freed and new.listed:
        yield f"may now grant to and deny {listed(freed)}"


def _of_settings(key: Key, old: ClusterConnection, new: ClusterConnection) -> Iterator[Edit]:
    if old.mode != new.mode:
        effect = "stops writing, and so revokes nothing" if new.mode == "Observe" else "starts writing to the broker"
        yield Edit(key, "mode", f"mode changes to {new.mode}, so the operator {effect}", new.mode == "Observe")
    if added := sorted(set(new.warn_only_for) - set(old.warn_only_for)):
        yield Edit(key, "warnOnlyFor", f"warnOnlyFor gains {listed(added)}, whom the webhook warns instead of refusing")
    if removed := sorted(set(old.warn_only_for) - set(new.warn_only_for)):
        yield Edit(key, "warnOnlyFor", f"warnOnlyFor loses {listed(removed)}", weakens=False)
    if old.open_by_default and not new.open_by_default:
        effect = "so checks now take the broker's default to be deny"
        yield Edit(key, "connection", f"kafka.allowEveryoneIfNoAclFound is no longer true, {effect}")
    known = old.kafka.superuser_names if old.kafka else frozenset()
    if new.kafka and (superusers := sorted(new.kafka.superuser_names - known)):
        yield Edit(
            key, "connection", f"kafka.superusers gains {listed(superusers)}, whom checks of many users leave out"
        )
    for field in Oidc.model_fields:
        was, value = getattr(old.oidc, field), getattr(new.oidc, field)
        if was != value:
            change = f"oidc.{to_camel(field)} changes from {_shown(was)} to {_shown(value)}"
            yield Edit(key, "oidc", f"{change}, which can change everyone's name or groups")


def _of_prune(key: Key, old: Prune | None, new: Prune | None) -> Iterator[Edit]:
    """A wider `prune` revokes access that no manifest shows, so no line of a diff lists that as a loss."""
    if more := _pruned_only_by(new, old):
        effect = "so their unmanaged allows and memberships will be revoked; `gbac plan` shows which"
        yield Edit(key, "prune", f"prune now covers {more}, {effect}")
    if fewer := _pruned_only_by(old, new):
        yield Edit(key, "prune", f"prune no longer covers {fewer}, so their unmanaged access stays", weakens=False)
    if old and new and old.after_seconds != new.after_seconds:
        sooner = new.after_seconds < old.after_seconds
        yield Edit(key, "prune", f"prune.after changes from {old.after} to {new.after}", weakens=sooner)
    if old and new and old.limit != new.limit:
        yield Edit(key, "prune", f"prune.limit changes from {old.limit} to {new.limit}", weakens=new.limit > old.limit)


def _pruned_only_by(one: Prune | None, other: Prune | None) -> str:
    """In words, the principals that the one covers and the other does not. Empty if there are none."""
    if not one:
        return ""
    named, spared = (other.principals, other.exceptions) if other else ([], [])
    # Two patterns share principals only if one includes the other.
    patterns = {mine for mine in one.principals if not any_includes(named, mine) or any_includes(spared, mine)}
    patterns |= {theirs for theirs in spared if any_includes(one.principals, theirs)}
    patterns = {pattern for pattern in patterns if not any_includes(one.exceptions, pattern)}
    if exceptions := [pattern for pattern in one.exceptions if any_includes(patterns, pattern)]:
        return f"{listed(sorted(patterns))} except {listed(exceptions)}"
    return listed(sorted(patterns))


def _shown(value: str | bool) -> str:
    return quoted(value) if isinstance(value, str) else str(value).lower()
