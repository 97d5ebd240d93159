"""The report as one page that needs no server. The files of `page/` are its parts."""

import base64
import functools
import hashlib
import json
from collections import Counter
from importlib.resources import files
from string import Template
from typing import Any

from gbac.audit.usage import Usage
from gbac.cli.report.contents import Contents
from gbac.cli.shapes import Json, role_json
from gbac.policy.analysis import Scope
from gbac.policy.entries import COVERED, FIXED_NAMES, OPERATIONS, Operation
from gbac.policy.hosts import host_covers, is_range
from gbac.policy.scopes import witness
from gbac.text import timestamp

_SCRIPTS = "policy.js", "widgets.js", "views.js", "search.js", "attention.js", "navigation.js"


def as_html(contents: Contents) -> str:
    def part(name: str) -> str:
        return files(__package__).joinpath("page", name).read_text("utf-8")

    parts = {"style": part("style.css"), "script": "\n".join(map(part, _SCRIPTS))}
    # The page's security policy lets only these two run, and fetches nothing.
    digests = {
        f"{name}_hash": base64.b64encode(hashlib.sha256(it.encode()).digest()).decode() for name, it in parts.items()
    }
    data = json.dumps(contents.facts() | _policy(contents), separators=(",", ":")).replace("<", "\\u003c")
    return Template(part("page.html")).substitute(parts | digests, data=data)


def _use(use: Usage) -> tuple[object, ...]:
    """An allow's verdict and reason. Then the verdict on most members of its role, and on each of the others."""
    if not use.by_member:
        return use.verdict, use.reason
    [(usual, _)] = Counter(finding.verdict for finding in use.by_member.values()).most_common(1)
    others = tuple((member, finding.verdict) for member, finding in use.by_member.items() if finding.verdict != usual)
    return use.verdict, use.reason, usual, others


def _policy(contents: Contents) -> Json:
    """Each ACL once, with what the page needs to tell where it applies. Resources and sources go by position."""
    loaded, scope_of = contents.loaded, functools.cache(Scope.of)
    policy, ends, unmanaged = loaded.declared.policy, loaded.ends, contents.unmanaged()
    rules: dict[tuple[Any, ...], list[Operation]] = {}
    for acl, source in sorted(policy.acls()):
        scope, use = scope_of(acl.resource_type, acl.pattern, acl.name), contents.use.get(acl)
        end = timestamp(ends[acl]) if acl in ends else None
        key = acl.principal, acl.permission, scope, acl.host, source, end, use and _use(use)
        rules.setdefault(key, []).append(acl.operation)
    scopes = sorted(
        {key[2] for key in rules}, key=lambda it: (it[0] != "topic", it[0], it.name, it.pattern == "literal")
    )
    at = {scope: place for place, scope in enumerate(scopes)}
    objects = [loaded.declared.resources[key] for key in sorted(loaded.declared.resources)]
    every_source = dict.fromkeys([*(one.source for one in objects), *(key[4] for key in rules)])
    sources = {source: place for place, source in enumerate(every_source)}
    hosts = sorted({key[3] for key in rules})
    ranges = list(filter(is_range, hosts))
    return {
        "operations": OPERATIONS,
        "covered": {
            kind: {own: sorted(it) for (of, own), it in COVERED.items() if of == kind} for kind in ("allow", "deny")
        },
        "fixedNames": FIXED_NAMES,
        "rangesOver": {
            host: [other for other in ranges if other != host and host_covers(other, host)] for host in hosts
        },
        "unenforced": sorted(policy.unenforced),
        "resources": scopes,
        "voidResources": [
            place for scope, place in at.items() if witness(scope, ()) is None
        ],  # no request has such a name
        "ruleSources": list(sources),
        "objects": [sources[one.source] for one in objects],
        "otherMoment": loaded.other_moment,
        "unreadRules": sorted(loaded.roles_with_unread_rules()),
        "unreadMembers": sorted(loaded.roles_with_unread_members()),
        "rules": [(*key[:2], at[key[2]], key[3], sources[key[4]], *key[5:], some) for key, some in rules.items()],
        "roles": [
            role_json(role._replace(permissions=[]), ends) for role in loaded.roles()
        ],  # those are among the rules
        "foreign": None if unmanaged is None else list(map(str, unmanaged)),
    }
