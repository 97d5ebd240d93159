"""Patterns of principals, such as `Group:sre*`, in which a last `*` stands for any ending."""

from collections.abc import Iterable

from gbac.policy.entries import WILDCARD


def any_matches(patterns: Iterable[str], principal: str) -> bool:
    """Whether one of the patterns stands for this principal."""
    return any(_matches(pattern, principal) for pattern in patterns)


def any_includes(patterns: Iterable[str], narrower: str) -> bool:
    """Whether one of the patterns stands for every principal that the `narrower` pattern does."""
    if not narrower.endswith(WILDCARD):
        return any_matches(patterns, narrower)
    open_ended = (pattern for pattern in patterns if pattern.endswith(WILDCARD))
    return any_matches(open_ended, narrower.removesuffix(WILDCARD))


def _matches(pattern: str, principal: str) -> bool:
    if pattern.endswith(WILDCARD):
        return principal.startswith(pattern.removesuffix(WILDCARD))
    return principal == pattern
