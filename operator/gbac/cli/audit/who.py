"""`gbac audit who`: who did what with a resource."""

from dataclasses import dataclass
from typing import Annotated

import typer

from gbac.audit.log import Log, Logged, Span
from gbac.cli import options
from gbac.cli.ask.questions import typed_request
from gbac.cli.audit.rows import answer, logged_reason, rows, rows_table
from gbac.cli.audit.source import LogOptions
from gbac.cli.shapes import Json
from gbac.cli.sources.flags import Sources
from gbac.policy.entries import WILDCARD, ResourceType, describe_resource
from gbac.text import counted

_RESOURCE = typer.Argument(metavar="RESOURCE", help="TYPE/NAME, TYPE/PREFIX*, or cluster or registry alone.")


@dataclass(frozen=True)
class _Asked:
    """The resource or prefix that the question is about."""

    resource_type: ResourceType
    name: str
    is_prefix: bool

    @classmethod
    def parse(cls, resource: str) -> "_Asked":
        request = typed_request("describe", resource, None)
        return cls(request.resource_type, request.name.removesuffix(WILDCARD), request.name.endswith(WILDCARD))

    def has(self, name: str) -> bool:
        return name.startswith(self.name) if self.is_prefix else name == self.name

    def may_be_hidden_in(self, logged: Logged) -> bool:
        prefix = logged.outcome.merged_prefix
        return prefix is not None and (self.name.startswith(prefix) or self.has(prefix))

    def __str__(self) -> str:
        if self.is_prefix and not self.name:
            return f"any {self.resource_type}"
        return describe_resource(self.resource_type, self.name, "prefixed" if self.is_prefix else "literal")


def who(
    resource: Annotated[str, _RESOURCE], events: LogOptions, sources: Sources, output: options.Output = "text"
) -> None:
    """List who used a resource, and what let them in.

    It needs no policy. Given one, it also says where each ACL is declared.

    Example: gbac audit who 'topic/analytics-*' --log examples/audit-log.jsonl
    """
    asked = _Asked.parse(resource)
    log, loaded = events.with_policy(sources, needed=False)
    declared_at = dict(loaded.declared.policy.acls())

    def let_in_by(logged: Logged) -> str:
        acl, reason = logged.outcome.acl, logged_reason(logged.outcome)
        return f"{reason} ({declared_at[acl]})" if acl and declared_at.get(acl) else reason

    spans = _with_named_topics(log)
    used, perhaps_used, hiding, refused = {}, {}, {}, 0
    for logged, span in spans.items():
        if logged.request.resource_type != asked.resource_type:
            continue
        purpose, is_named = logged.purpose, asked.has(logged.request.name)
        if not logged.outcome.allowed:
            if is_named and purpose.refusal != "probe":
                refused += span.count
        elif is_named and purpose.passing == "use":
            used[logged] = let_in_by(logged)
        elif is_named and purpose.passing != "probe":
            perhaps_used[logged] = f"{let_in_by(logged)}; but {purpose.if_passed}"
        elif purpose.passing == "use" and asked.may_be_hidden_in(logged):
            hiding[logged] = let_in_by(logged)
    uses, maybe_uses, merged = rows(spans, used), rows(spans, perhaps_used), rows(spans, hiding)

    def as_json() -> Json:
        return {
            "uses": [row.as_json() for row in uses],
            "maybeUses": [row.as_json() for row in maybe_uses],
            "merged": [row.as_json() for row in merged],
            "refused": refused,
        }

    def text() -> str:
        parts = [rows_table(uses, "LET IN BY") if uses else f"No event names a use of {asked}."]
        if maybe_uses:
            parts.append(f"These passed a check on it, but may be no use of it:\n{rows_table(maybe_uses, 'LET IN BY')}")
        if merged:
            caption = f"These name something else, but the broker merged them with requests that may be for {asked}:"
            parts.append(f"{caption}\n{rows_table(merged, 'LET IN BY')}")
        if refused:
            parts.append(f"The broker also refused {counted(refused, 'request')}; see gbac audit denied.")
        return "\n\n".join(parts)

    answer(output, log, loaded, as_json, text)


def _with_named_topics(log: Log) -> dict[Logged, Span]:
    """The log's requests, and one for each topic of a call that passed on the cluster, such as a topic's creation."""
    spans = dict(log.requests)
    for logged, span in log.requests.items():
        if logged.outcome.topics and logged.outcome.allowed and (other := logged.in_call.alternative):
            for topic in logged.outcome.topics:
                request = logged.request._replace(operation=other.operation, resource_type="topic", name=topic)
                spans[logged._replace(request=request)] = span
    return spans
