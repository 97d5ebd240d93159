"""Writing manifests that a person would be glad to review."""

import re
from collections.abc import Iterable
from typing import Any, get_args

import yaml

from gbac.policy.entries import FIXED_NAMES, WILDCARD, Acl, Operation, ResourceType, is_deny
from gbac.resources.models import DEFAULT_CONNECTION
from gbac.resources.objects import API_VERSION

Body = dict[str, Any]
_RANKS = {word: rank for rank, word in enumerate(("deny", "allow", *get_args(ResourceType), *get_args(Operation)))}
# Kubernetes takes more bare words for numbers and booleans than PyYAML does, such as y and 1e3.
_BARE = re.compile(r"[A-Za-z][A-Za-z0-9./_-]+")


class _Dumper(yaml.CSafeDumper):
    def represent_text(self, text: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", text, None if _BARE.fullmatch(text) else '"')


_Dumper.add_representer(str, _Dumper.represent_text)


def body(kind: str, metadata: Body, connection: str, **spec: Any) -> Body:
    spec = spec if connection == DEFAULT_CONNECTION else {"connection": connection} | spec
    return {"apiVersion": API_VERSION, "kind": kind, "metadata": metadata, "spec": spec}


def rules(acls: Iterable[Acl]) -> list[Body]:
    """One principal's ACLs with their operations merged, denies first, and defaults left unsaid."""

    def order(acl: Acl) -> tuple[object, ...]:
        return _RANKS[acl.permission], _RANKS[acl.resource_type], acl.name, acl.pattern, acl.host, _RANKS[acl.operation]

    merged: dict[Acl, list[Operation]] = {}
    for acl in sorted(acls, key=order):
        merged.setdefault(acl._replace(operation="All"), []).append(acl.operation)
    return [_rule(acl, operations) for acl, operations in merged.items()]


def _rule(acl: Acl, operations: list[Operation]) -> Body:
    resource: Body = {"type": acl.resource_type} | ({} if acl.resource_type in FIXED_NAMES else {"name": acl.name})
    return {
        **({"type": "deny"} if is_deny(acl) else {}),
        "resource": resource | ({"patternType": "prefixed"} if acl.pattern == "prefixed" else {}),
        "operations": operations,
        **({} if acl.host == WILDCARD else {"host": acl.host}),
    }


def as_yaml(bodies: list[Body]) -> str:
    def dump(*, unicode: bool) -> str:
        return yaml.dump_all(
            bodies, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=unicode, width=2**20
        )

    # A reviewer must be able to see an invisible character.
    return text if (text := dump(unicode=True)).replace("\n", "").isprintable() else dump(unicode=False)
