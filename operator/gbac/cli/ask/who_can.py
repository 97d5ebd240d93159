"""`gbac who-can`: every user and group that may do one thing."""

import json
from typing import Annotated

from gbac.cli import options
from gbac.cli.ask import questions
from gbac.cli.ask.questions import Client
from gbac.cli.ask.wording import access_of, names_of, range_cautions, source_of, trimmed
from gbac.cli.options import flag
from gbac.cli.output import note, path_of
from gbac.cli.shapes import Json, end_json, match_json, request_json, scope_json
from gbac.cli.sources.flags import Sources
from gbac.policy.analysis import Scope
from gbac.policy.entries import FIXED_NAMES, USER, is_allow
from gbac.policy.who_can import AccessRow, Survey
from gbac.resources import open_by_default
from gbac.text import printable

_KINDS = "allowed", "incomplete", "overridden", "denied"
_HEADINGS = "ACCESS", "WHO", "NAMES", "LACKS", "UNTIL", "RULE", "FROM"


def who_can(
    operation: Annotated[str, questions.OperationArgument],
    resource: Annotated[str, questions.ResourceArgument],
    client: Client,
    sources: Sources,
    host: Annotated[str | None, flag("IP", "The client's IP address.  [default: any]")] = None,
    output: options.Output = "text",
) -> None:
    """List who may do something, and the denies.

    A name that ends in * stands for every name that begins so.

    \b
    Examples:
      gbac who-can read topic/analytics-clicks -f examples/policy
      gbac who-can consume 'topic/analytics-*' --consumer-group analytics-app
    """
    action, needs = client.needs(operation, resource, host)
    main = needs[0][-1]
    scope, loaded = questions.names_in(main), sources.load()
    policy = loaded.declared.policy
    found, superusers = Survey(policy, needs, scope, loaded.ends).rows(), sorted(policy.superusers)
    by_access = {kind: [one for one in found if one.access == kind] for kind in _KINDS}
    if unenforced := main.resource_type in policy.unenforced:
        loaded.warn("everyone is allowed, whatever these rules say: the broker has authorization switched off")
    if action == "delete-topic" and not loaded.declared.abilities.roles:
        for acl, source in sorted(policy.acls_on("cluster", FIXED_NAMES["cluster"])):
            if is_allow(acl) and acl.covers("Delete"):
                loaded.warn(f"on Kafka, {acl} ({source}) also deletes any topic, whatever the topic's own rules say")
    for caution in (*client.cautions(action, main), *range_cautions(policy, (one.match.acl for one in found))):
        loaded.warn(caution)
    others = open_by_default.asked_in(request for need in needs for request in need if request != main)
    open_to_all = list(open_by_default.cautions(policy, [scope, *others]))
    for caution in open_to_all:
        loaded.warn(caution)
    if output == "json":
        answer = {kind: list(map(_as_json, some)) for kind, some in by_access.items()}
        about = {"superusers": superusers, "request": request_json(main), "action": action}
        print(json.dumps({"enforced": not unenforced} | answer | about | loaded.as_json()))
        return
    rows = [("superuser", printable(USER + name), *[""] * len(_HEADINGS[2:])) for name in superusers]
    rows += [_row(one, scope) for some in by_access.values() for one in some]
    if rows:
        print(trimmed([_HEADINGS, *rows]))
    if by_access["incomplete"]:
        note("Where access is incomplete, another of a user's groups may give what it lacks.")
    elif not (by_access["allowed"] or superusers or unenforced or open_to_all):
        note("Nobody is allowed, apart from any superusers.")
    if by_access["allowed"] and by_access["denied"] and not unenforced:
        but = ", unless they have Create on the cluster" if action == "create-topic" else ""
        note(f"Whoever a deny reaches is refused, even if another of their groups is allowed{but}.")
    note(f"Sources: {loaded.source_list}")


def _row(row: AccessRow, asked: Scope) -> tuple[str, ...]:
    match, names = row.match, ""
    who = path_of(match) if row.principal == match.path[0] else printable(row.principal)
    if row.host != match.acl.host:
        who += f" from {row.host}"
    if asked.pattern == "prefixed" and match.acl.resource_type in (asked.resource_type, "cluster"):
        names = names_of(row.names)
        if row.apart_from:
            names += f" except {', '.join(map(names_of, row.apart_from))}"
    rule = str(match.acl)
    if row.principal == match.path[0]:
        rule = rule.replace(f" {printable(match.acl.principal)}", "", 1)
    lacks, until = ", ".join(map(access_of, row.missing)), end_json(row.end) or ""
    return row.access, who, names, lacks, until, rule, source_of(match)


def _as_json(row: AccessRow) -> Json:
    return {
        "principal": row.principal,
        "path": row.match.path,
        "rule": match_json(row.match),
        "names": scope_json(row.names),
        "except": list(map(scope_json, row.apart_from)),
        "host": row.host,
        "expiresAt": end_json(row.end),
        **({"missing": list(map(request_json, row.missing))} if row.missing else {}),
        **({"deniedBy": match_json(row.deny)} if row.deny else {}),
    }
