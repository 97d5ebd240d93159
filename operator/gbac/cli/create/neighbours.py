"""Prefixes that cover more than was meant. A prefix is plain text, so `orders-` also covers `orders-eu-totals`."""

from collections.abc import Iterator, Sequence

from gbac.cli.create.placement import limits_of
from gbac.cli.create.rules import Rule
from gbac.policy.analysis import Scope, scope_of
from gbac.policy.entries import describe_resource, is_allow
from gbac.resources.declarations import Declarations
from gbac.resources.tenants import FIELDS
from gbac.text import quoted

_SEPARATORS = (".", "-", "_", ":", "/")
_MOST_NAMED = 3


def overreach(declared: Declarations, principal: str | None, rules: Sequence[Rule]) -> Iterator[str]:
    """A warning for each prefix that covers, or is likely to cover, someone else's names."""
    for rule in rules:
        if rule.names.pattern != "prefixed":
            continue
        neighbours = list(_of_other_tenants(declared, rule.names))
        unended = not rule.names.name.endswith(_SEPARATORS)
        if rule.private:
            neighbours += [_described(other.names) for other in rules if _lies_under(other.names, rule.names)]
        if rule.private or unended:
            neighbours += _named_by_others(declared, principal, rule)
        if neighbours:
            more = f" and {len(neighbours) - _MOST_NAMED} more" if len(neighbours) > _MOST_NAMED else ""
            remedy = "give the client an id that begins no other name" if rule.private else "write a longer prefix"
            yield f"{rule} also covers {', '.join(neighbours[:_MOST_NAMED])}{more}; if that is not meant, {remedy}"
        elif unended:
            example = quoted(f"{rule.names.name}2")
            yield f"{rule} also covers names such as {example}; end the prefix with its separator, such as . or -"


def _lies_under(names: Scope, prefix: Scope) -> bool:
    return names != prefix and prefix.holds(names)


def _described(names: Scope) -> str:
    return describe_resource(names.resource_type, names.name, names.pattern)


def _of_other_tenants(declared: Declarations, prefix: Scope) -> Iterator[str]:
    """The prefixes of tenants that lie under this one, and that may not name all of it."""
    tenancy = declared.tenancy
    if not tenancy:
        return
    for namespace in sorted({*tenancy.names, *declared.namespaces}):
        limits = limits_of(declared, namespace)
        if limits and not limits.may_name(prefix.resource_type, prefix.name):
            for theirs in limits.prefixes.get(FIELDS[prefix.resource_type], ()):
                if theirs.startswith(prefix.name):
                    yield f"the prefix {quoted(theirs)} of namespace {namespace}"


def _named_by_others(declared: Declarations, principal: str | None, rule: Rule) -> list[str]:
    """The names under a rule's prefix that are granted to others. After `orders`, a separator is taken as meant."""
    found: dict[Scope, str] = {}
    for acl, source in declared.policy.acls():
        names = scope_of(acl)
        if is_allow(acl) and acl.principal != principal and _lies_under(names, rule.names):
            rest = names.name.removeprefix(rule.names.name)
            if rule.private or (rest and not rest.startswith(_SEPARATORS)):
                found.setdefault(names, source)
    return [f"{_described(names)} ({source})" for names, source in sorted(found.items())]
