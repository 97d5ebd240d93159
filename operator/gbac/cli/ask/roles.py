"""`gbac roles`: roles, their members and their permissions."""

import json
import shlex
from typing import Annotated

import typer

from gbac.cli import options
from gbac.cli.ask.wording import trimmed
from gbac.cli.options import flag
from gbac.cli.output import note, table
from gbac.cli.shapes import end_json, role_json
from gbac.cli.sources.flags import Sources
from gbac.policy.endings import NEVER
from gbac.policy.entries import GROUP, ROLE, USER, Member
from gbac.text import InputError, did_you_mean, printable, quoted


def roles(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="A role to show in full, by its name on the broker.")
    ] = None,
    *,
    principal: Annotated[str | None, flag("KIND:NAME", "Only the roles of this Group:NAME or User:NAME.")] = None,
    sources: Sources,
    output: options.Output = "text",
) -> None:
    """List roles, with their members and permissions.

    \b
    Examples:
      gbac roles DataEngineers -f examples/policy
      gbac roles --principal 'Group:Data Platform'
    """
    if principal is not None and not principal.startswith((GROUP, USER)):
        raise InputError(f"--principal: write {quoted(GROUP + principal)} or {quoted(USER + principal)}")
    loaded = sources.load()
    found = {role.name: role for role in loaded.roles()}
    if name is not None:
        if (name := name.removeprefix(ROLE)) not in found:
            remedy = printable(did_you_mean(name, found)) if found else "these sources have no roles"
            raise InputError(f"no role {quoted(name)} in {loaded.source_list}; {remedy}")
        found = {name: found[name]}
    shown = [role for role in found.values() if principal is None or principal in dict(role.members)]
    if output == "json":
        print(json.dumps({"roles": [role_json(role, loaded.ends) for role in shown]} | loaded.as_json()))
        return

    def until(role: str, member: str) -> str:
        return end_json(loaded.ends.get(Member(ROLE + role, member), NEVER)) or ""

    def with_end(role: str, member: str) -> str:
        return printable(member) + (f" (until {end})" if (end := until(role, member)) else "")

    if not shown:
        note("No roles found.")
    elif name is None:
        rows = [
            (printable(role), str(len(dict(acls))), ", ".join(with_end(role, one) for one in dict(members)) or "<none>")
            for role, members, acls in shown
        ]
        print(table([("ROLE", "ACLS", "MEMBERS"), *rows]))
    else:
        rows = [(printable(member), until(name, member), source) for member, source in shown[0].members]
        print(trimmed([("MEMBER", "UNTIL", "FROM"), *rows]))
        print("\n" + table([("PERMISSION", "FROM"), *((str(acl), source) for acl, source in shown[0].permissions)]))
    if principal is not None:
        kind, _, own = principal.partition(":")
        command = printable(f"gbac can-i --list --{kind.lower()} {shlex.quote(own)}")
        note(f"Rules can also name a {kind.lower()} directly. For all that it may do, run: {command}")
    note(f"Sources: {loaded.source_list}")
