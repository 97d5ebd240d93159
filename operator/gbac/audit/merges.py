"""The requests that a merged event may stand for, beside the one that it names.

The broker merges the decisions that one ACL made for one connection within half a second, and keeps the first name.
"""

from collections.abc import Iterator

from gbac.audit.log import Logged
from gbac.policy.entries import PatternType
from gbac.policy.evaluator import Policy, Request

ANY_ENDING = "\U0010ffff"  # no rule names it, so it stands for the names that only a prefix covers


def sample_name(pattern: PatternType, name: str) -> str:
    """A name that this pattern matches, and no narrower one."""
    return name + ANY_ENDING if pattern == "prefixed" else name


def hidden_requests(policy: Policy, logged: Logged) -> Iterator[Request]:
    """One for each set of names that the policy treats alike."""
    if (prefix := logged.outcome.merged_prefix) is not None:
        yield logged.request._replace(name=sample_name("prefixed", prefix))
        for _, pattern, name in policy.patterns_under(logged.request.resource_type, prefix):
            yield logged.request._replace(name=sample_name(pattern, name))


def merge_key(logged: Logged) -> tuple[object, ...]:
    """Requests with the same key hide the same others."""
    who, operation, kind, _, host = logged.request
    return who, operation, kind, host, logged.certainty, logged.outcome.acl, logged.outcome.call
