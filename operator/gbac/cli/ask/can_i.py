"""`gbac can-i`: one access decision or client action with its reasons, many decisions, or all of an identity's."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from gbac.cli import options
from gbac.cli.ask import access_list, audit, questions
from gbac.cli.ask.answers import Answer, answer_to, refused_login_json
from gbac.cli.ask.login import Login, LoginOptions
from gbac.cli.ask.questions import Client
from gbac.cli.ask.wording import IGNORES_RANGES, range_cautions
from gbac.cli.options import flag
from gbac.cli.output import note, table, verdict, warn
from gbac.cli.shapes import decision_json
from gbac.cli.sources.flags import Sources
from gbac.cli.sources.loaded import Loaded
from gbac.policy.actions import Need, deletion_needs_on_kafka
from gbac.policy.entries import WILDCARD, is_allow
from gbac.policy.evaluator import Identity, Policy, Request
from gbac.resources import open_by_default
from gbac.text import InputError, printable


def can_i(
    operation: Annotated[str | None, questions.OperationArgument] = None,
    resource: Annotated[str | None, questions.ResourceArgument] = None,
    *,
    user: Annotated[str | None, flag("NAME", "The user's name.  [default: one whom no rule names]")] = None,
    group: Annotated[list[str] | None, flag("NAME", "One of the user's groups. Repeatable.")] = None,
    token: Annotated[Path | None, flag("FILE", "Take the user and groups from the token in this file.")] = None,
    host: Annotated[str | None, flag("IP", "The client's IP address.  [default: one no rule names]")] = None,
    list_: Annotated[bool, typer.Option("--list", help="List all that this user may do, and is denied.")] = False,
    batch: Annotated[Path | None, flag("FILE", "Answer each line of this JSON Lines file, and exit 0.")] = None,
    client: Client,
    sources: Sources,
    reading: LoginOptions,
    output: options.AuditOutput = "text",
) -> None:
    """Say whether the broker would allow a request, and why.

    Exits 0 for yes and 1 for no. Without -f or --state, the policy is that of the kube context.

    \b
    Examples:
      gbac can-i read topic/analytics-clicks --group engineering -f examples/policy
      gbac can-i consume topic/orders --consumer-group billing --token token.jwt
      gbac can-i --list --group engineering -f examples/policy
    """
    if not token and reading != LoginOptions():
        raise InputError("the claim and --verify options are about a token; give one with --token FILE")
    if batch:
        if operation or user or group or token or host or list_ or client != Client():
            raise InputError("with --batch, each line gives the request; leave out the one on the command line")
        _answer_batch(questions.read_batch(batch), sources.load(), output)
        return
    if list_ and (operation or client != Client() or output == "ocsf"):
        raise InputError(
            "--list is about every operation and resource, and prints text or json; give only whom it is for"
        )
    if not (list_ or (operation and resource)):
        raise InputError("say what to ask, as in: gbac can-i read topic/orders --group engineering -f PATH")
    if token and (user or group):
        raise InputError("--token gives the user and groups; leave out --user and --group")
    # For a list, any request will do to read the host, and to report a login that is refused.
    action, needs = client.needs(operation or "describe", resource or "cluster", host)
    loaded, main = sources.load(), needs[0][-1]
    if sources.as_user and not (user or group or token):
        loaded.warn("--as says only who reads the kube context; to ask about a user of the broker, give --user")
    login = reading.login(token, loaded) if token else None
    if login and login.refusal:
        _refuse_login(login, action, main, loaded, output)
        raise typer.Exit(1)
    who = Identity(login.user or "", login.groups) if login else Identity(user or "", tuple(group or ()))
    if list_:
        _list(loaded, who, main.host, login, output)
        return
    needs = [tuple(request._replace(who=who) for request in need) for need in needs]
    if action == "delete-topic" and not loaded.declared.abilities.roles:
        needs = deletion_needs_on_kafka(loaded.declared.policy, needs)
    answer = answer_to(loaded, needs, named=not login, action=action, login=login)
    cautions = *client.cautions(action, main), *_cautions(answer, needs, loaded.declared.policy)
    warnings: list[str] = []
    if login:  # as text, the answer itself says why the broker would refuse the login
        warnings += login.diagnoses if output == "text" else login.warnings
    warnings += dict.fromkeys(cautions)
    if output == "ocsf":
        for check in answer.explanation.checks:
            print(json.dumps(audit.api_activity(check.request, check.decision)))
    elif output == "json":
        print(json.dumps(answer.as_json() | loaded.as_json(*warnings)))
    else:
        print(answer.as_text())
    warn(*warnings)
    raise typer.Exit(0 if answer.allowed else 1)


def _list(loaded: Loaded, who: Identity, host: str, login: Login | None, output: str) -> None:
    rows, warnings = access_list.rows(loaded, who, host), login.warnings if login else []
    warnings += range_cautions(loaded.declared.policy, (row.decision.match.acl for row in rows if row.decision.match))
    warnings += open_by_default.cautions(loaded.declared.policy)
    if output == "json":
        print(json.dumps(access_list.as_json(rows, who) | loaded.as_json(*warnings)))
    else:
        print(access_list.as_text(rows))
        note(f"This is for {who}. {access_list.HOW_TO_READ if rows else ''}".rstrip())
        note(f"Sources: {loaded.source_list}")
    warn(*warnings)


def _answer_batch(requests: list[Request], loaded: Loaded, output: str) -> None:
    if not requests:
        warn("the batch has no request")
    policy = loaded.declared.policy
    has_ranges = any(range_cautions(policy, (acl for acl, _ in policy.acls())))
    warn(*open_by_default.cautions(policy, open_by_default.asked_in(requests)))
    for request in requests:
        decision = policy.decide(request)
        if has_ranges:
            warn(*(f"{request}: {caution}" for caution in _turns_on_ranges(policy, [(request,)], decision.allowed)))
        if output == "text":
            print(f"{verdict(decision.allowed)}: {request}: {decision.reason}")
        elif output == "json":
            print(json.dumps(decision_json(request, decision) | {"sources": loaded.sources}))
        else:
            print(json.dumps(audit.api_activity(request, decision)))


def _refuse_login(login: Login, action: str | None, request: Request, loaded: Loaded, output: str) -> None:
    reason = f"the broker refuses the login. {login.refusal}"
    if output == "ocsf":
        print(json.dumps(audit.authentication(login, (), request.host)))
    elif output == "json":
        print(json.dumps(refused_login_json(reason, action, request) | loaded.as_json(*login.warnings)))
    else:
        print(f"{verdict(False)}\n{table([('reason', reason), ('sources', loaded.source_list)], '  ')}")
    warn(*login.warnings)


def _turns_on_ranges(policy: Policy, needs: list[Need], allowed: bool) -> Iterator[str]:
    """A caution if a broker that ignores ACLs from a range of addresses would answer otherwise."""
    if ranged := [match for need in needs for request in need for match in policy.doubtful_ranges(request)]:
        without = all(any(policy.decide(request, ("allow", "deny")).allowed for request in need) for need in needs)
        if without != allowed:
            deciding = next((match for match in ranged if is_allow(match.acl) == allowed), ranged[0])
            otherwise = f"If it ignores the range, the answer is {'yes' if without else 'no'}"
            yield f"the answer turns on {deciding}, but {IGNORES_RANGES}. {otherwise}"


def _cautions(answer: Answer, needs: list[Need], policy: Policy) -> Iterator[str]:
    """Why a real client might still fare otherwise."""
    checks = answer.explanation.checks
    main = answer.explanation.needs[0][-1].request
    if WILDCARD in main.name:
        every = printable(f"gbac who-can {answer.action or main.operation} '{main.resource_type}/{main.name}'")
        yield f"this answer is for one name, with * as an ordinary character; for every such name, run {every}"
    yield from _turns_on_ranges(policy, needs, answer.allowed)
    yield from open_by_default.cautions(policy, open_by_default.asked_in(check.request for check in checks))
    if not answer.allowed:
        if main.resource_type in ("subject", "registry"):
            yield "Schema Registry refuses only while schema_registry_enable_authorization is on; by default it is off"
        return
    yield from (
        f"a deny almost applies, and may have been meant to: {miss}"
        for check in checks
        for miss in check.near_misses
        if check.decision.allowed
    )
    lookup = policy.decide(main._replace(operation="Describe"))
    if lookup.basis == "deny" and main.resource_type in ("topic", "group", "transactionalId"):
        yield f"a client that looks it up first will fail, as Describe is denied: {lookup.reason}"
