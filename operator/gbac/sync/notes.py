"""What must outlast a restart, because it may not be readable then. Each object's note is saved with the ledger."""

import json
from collections.abc import Iterable
from typing import Any, Self

from pydantic import BaseModel, ValidationError
from pydantic.alias_generators import to_camel

from gbac.policy.entries import ResourceType
from gbac.resources.connection import ClusterConnection
from gbac.resources.oidc import Oidc
from gbac.resources.status import ClusterOidc
from gbac.sync.shards import digest

_MOST_CHARACTERS = 200_000


class _Part(BaseModel, alias_generator=to_camel, populate_by_name=True, frozen=True, defer_build=True):
    pass


class KnownSettings(_Part):
    """The cluster's settings as they were last read. They are void once the connection has other addresses."""

    addresses: str
    oidc: dict[str, Any] | None = None
    superusers: tuple[str, ...] = ()
    unenforced: tuple[ResourceType, ...] = ()
    enforces_ranges: bool = False
    authorizer: str = ""  # Kafka's `authorizer.class.name`, if it was ever read
    shadowing: bool = False
    open_by_default: bool = False

    @classmethod
    def of(
        cls,
        spec: ClusterConnection | None,
        oidc: Oidc | None,
        superusers: Iterable[str],
        unenforced: Iterable[ResourceType],
        enforces_ranges: bool,
        *,
        authorizer: str = "",
        shadowing: bool = False,
    ) -> Self:
        return cls(
            addresses=addresses_of(spec) if spec else "",
            oidc=oidc_properties(oidc) if oidc else None,
            superusers=tuple(sorted(superusers)),
            unenforced=tuple(sorted(unenforced)),
            enforces_ranges=enforces_ranges,
            authorizer=authorizer,
            shadowing=shadowing,
        )

    def as_declared_by(self, spec: ClusterConnection | None) -> Self:
        """With what a Kafka does not reveal, and so its connection says. An edit of that needs no reading."""
        if not (spec and spec.kafka):
            return self
        superusers = tuple(sorted(spec.kafka.superuser_names))
        return self.model_copy(update={"superusers": superusers, "open_by_default": spec.open_by_default})


class Note(_Part):
    orphan: str | None = None  # the uid of an object that is annotated Orphan
    expired: float | None = None  # an `expiresAt` that has passed by some leader's clock
    expires_at: float | None = None  # the object's `expiresAt`, which still applies if the object is lost
    lost: bool = False  # whether the object is known to have gone without anyone deleting it
    assertion: dict[str, Any] | None = None  # the last spec that was valid
    everywhere: bool = False  # whether that spec was enforced for all namespaces
    settings: KnownSettings | None = None
    crds: dict[str, str] | None = None  # by kind, the uid of the CRD that the ledger's objects were made under

    @classmethod
    def parse(cls, text: str) -> Self:
        """A note that cannot be read says nothing."""
        try:
            return cls.model_validate_json(text or "{}")
        except ValidationError:
            return cls()

    @property
    def text(self) -> str:
        """Empty if it says nothing, or is too long for a ConfigMap."""
        text = self.model_dump_json(by_alias=True, exclude_defaults=True)
        return "" if text == "{}" or len(json.dumps(text)) > _MOST_CHARACTERS else text


def oidc_properties(oidc: Oidc) -> dict[str, Any]:
    """Those of the OIDC settings that a cluster has."""
    return oidc.model_dump(include=set(ClusterOidc.model_fields))


def addresses_of(spec: ClusterConnection) -> str:
    return digest(spec.target.model_dump_json(include={"brokers", "admin_urls", "schema_registry_url", "cluster_id"}))
