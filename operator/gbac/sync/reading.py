"""The reading: what the broker was last seen to have, and what is not known of it.

Each method takes the result of one call to the broker, and returns the next reading. Times are by the monotonic clock.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Literal, Self

from gbac.policy.analysis import effects
from gbac.policy.entries import Acl, BrokerRole, Entry, Member, ServiceName, service_of
from gbac.policy.evaluator import Policy
from gbac.policy.overlap import Overlaps
from gbac.resources import ignored_groups, open_by_default
from gbac.resources.checks import Claim
from gbac.resources.problems import Problem
from gbac.sync import vanishing
from gbac.sync.answers import Answers, joined, only_for, still_standing
from gbac.sync.attempts import NEVER, Attempt
from gbac.sync.filters import AclFilter
from gbac.sync.notes import KnownSettings
from gbac.sync.parts import ByEntry

ON_BROKER = "on the broker"
SETTINGS = "settings"
SERVICES: tuple[ServiceName, ...] = ("acls", "roles", "registry")
Action = Literal["create", "delete"]
# Brokers have no fencing, so a create whose answer never came is taken to be able to land for this long.
LATE_WRITE_SECONDS = 300
# Someone else's change to a role, if it began before ours, writes back the member that we removed.
LOST_UPDATE_SECONDS = 10


@dataclass(frozen=True, eq=False)
class Reading:
    cluster_id: str = ""
    present: ByEntry[bool] = field(default_factory=ByEntry)
    policy: Policy = field(default_factory=Policy)  # of the entries that are present. Nothing changes it in place
    settings: KnownSettings | None = None
    notices: tuple[Problem, ...] = ()  # what is wrong with the settings
    caveat: str = ""  # what the connection's status must always add

    # When each part was read, through the connection that is open now:
    listings: Mapping[str, Attempt] = field(default_factory=dict)  # the last that worked, by service and for SETTINGS
    searches: Mapping[AclFilter, float] = field(default_factory=dict)  # when each began, since the last listing
    unread: Mapping[str, Attempt] = field(default_factory=dict)  # by service or role; `present` there is as last seen

    # What is known of single entries:
    unsure: frozenset[Entry] = frozenset()  # written, and not read since
    outdated: Mapping[Entry, float] = field(default_factory=dict)  # not read since their object changed, at this time
    deleted: frozenset[Entry] = frozenset()  # the broker has answered a request to delete these
    failed: Mapping[tuple[Action, Entry], Attempt] = field(default_factory=dict)
    doubts: Mapping[Entry, float] = field(default_factory=dict)  # until when a late write could bring each back
    vanished: vanishing.Runs = field(default_factory=dict)  # the wanted ones that lately went without our deleting them

    answers: Answers = field(default_factory=dict)

    # Questions

    def listed_at(self, service: str) -> float:
        """When its last listing began."""
        return self.listings.get(service, NEVER).began

    @property
    def has_tried_all(self) -> bool:
        """Whether each service has been listed, or has failed to be."""
        return all(service in self.listings or service in self.unread for service in SERVICES)

    def problem_of(self, entry: Entry) -> Problem | None:
        """Why the broker cannot say whether it has this entry."""
        attempt = self.unread.get(service_of(entry))
        if not attempt and not isinstance(entry, Acl):
            attempt = self.unread.get(entry.role)
        return attempt.problem if attempt else None

    def is_readable(self, entry: Entry) -> bool:
        return service_of(entry) in self.listings and not (self.unread and self.problem_of(entry))

    def is_current(self, entry: Entry) -> bool:
        """Whether `present` can be trusted about this entry."""
        return self.is_readable(entry) and entry not in self.unsure and entry not in self.outdated

    def is_revoked(self, entry: Entry) -> bool:
        """Whether its delete was answered, and it then read as absent."""
        return entry in self.deleted and entry not in self.present and entry not in self.unsure

    def denies_on(self, role: str) -> list[Acl]:
        return [acl for acl in self.policy.acls_of_role(role) if acl.permission == "deny"]

    def on_role(self, role: str) -> list[Entry]:
        """The role's ACLs and members."""
        return [entry for entry in self.present.of_principal(role) if not isinstance(entry, BrokerRole)]

    def matching(self, wanted: AclFilter) -> set[Acl]:
        near: Iterable[Entry] = self.present
        if wanted.principal:
            near = self.present.of_principal(wanted.principal)
        elif wanted.name is not None:
            near = (acl for acl, _ in self.policy.acls_on(wanted.resource_type, wanted.name))
        return {entry for entry in near if isinstance(entry, Acl) and wanted.matches(entry)}

    # Reads

    def for_a_new_term(self) -> Self:
        """What was last seen, as a guess that nothing is written by."""
        return type(self)(self.cluster_id, self.present, self.policy, self.settings)

    def reopened(self, recorded: Iterable[Entry]) -> Self:
        """Through a new connection. Until a service is listed, the ledger is the best guess at our entries there.

        Nothing is written before the ACLs are listed. The other services may come later, so their entries are unsure.
        """
        entries = list(recorded)
        unsure = self.unsure.union(entry for entry in entries if service_of(entry) != "acls")
        assumed = self._with_present(entries, ())
        return replace(assumed, unsure=unsure, listings={}, searches={}, unread={}, failed={}, notices=(), caveat="")

    def listed(
        self, service: str, found: set[Entry], unread_roles: Mapping[str, Problem], began: float, ended: float
    ) -> Self:
        """After a listing of one service, which lacks the members of `unread_roles`."""
        unread = {name: attempt for name, attempt in self.unread.items() if service_for(name) != service}
        for role, problem in unread_roles.items():
            unread[role] = self.unread.get(role, NEVER).then(began, ended, problem)
        settled = found.intersection(self.present).difference(self.unsure, self.outdated)  # nearly all, as a rule
        known = chain(self.present, self.unsure, self.outdated)
        asked = [entry for entry in known if entry not in found and service_of(entry) == service]
        return replace(
            self,
            listings={**self.listings, service: Attempt(began, ended)},
            searches={search: at for search, at in self.searches.items() if service_for(search) != service},
            unread=unread,
            doubts={one: until for one, until in self.doubts.items() if until > began or service_of(one) != service},
        ).looked_up(asked, found - settled, began)

    def searched(self, search: AclFilter, found: Collection[Acl], began: float) -> Self:
        after = self.looked_up(self.matching(search), {*found}, began)
        return replace(after, searches={**self.searches, search: began})

    def looked_up(self, asked: Iterable[Entry], found: set[Entry], began: float) -> Self:
        """After a call that began then, and that found these among the entries that it asked about."""
        absent = {entry for entry in asked if entry not in found and not self.problem_of(entry)}
        outdated = {
            entry: since
            for entry, since in self.outdated.items()
            if since > began or not (entry in found or entry in absent)
        }
        return replace(self._with_present(found, absent), unsure=self.unsure - found - absent, outdated=outdated)

    def not_read(self, problems: Mapping[str, Problem], now: float) -> Self:
        """After a failure to read these services or roles. Each counts as unread until it is listed again."""
        attempts = {name: self.unread.get(name, NEVER).then(now, now, why) for name, why in problems.items()}
        return replace(self, unread={**self.unread, **attempts})

    def inspected(self, settings: KnownSettings, notices: Iterable[Problem], caveat: str, attempt: Attempt) -> Self:
        """After the cluster's settings were read."""
        unread = {name: failed for name, failed in self.unread.items() if name != SETTINGS}
        listings = {**self.listings, SETTINGS: attempt}
        after = self.with_settings(settings)
        return replace(after, notices=tuple(notices), caveat=caveat, unread=unread, listings=listings)

    def with_settings(self, settings: KnownSettings | None) -> Self:
        if settings == self.settings:
            return self
        known, policy = settings or KnownSettings(addresses=""), self.policy.changed([], [])
        policy.superusers, policy.unenforced = frozenset(known.superusers), frozenset(known.unenforced)
        policy.enforces_ranges = known.enforces_ranges
        policy.open_by_default = known.open_by_default
        policy.ignores_groups = ignored_groups.ignores_groups(known.authorizer)
        return replace(self, settings=settings, policy=policy, answers={})

    def lacking(self, entries: Iterable[Entry], now: float) -> Self:
        """After the broker was found without these, though it had shown or accepted them."""
        return replace(self, vanished=vanishing.extended(self.vanished, entries, now))

    def outdating(self, entries: Collection[Entry], now: float) -> Self:
        """After the objects of these entries changed. They must be read again before a status speaks of them."""
        return replace(self, outdated={**self.outdated, **dict.fromkeys(entries, now)}) if entries else self

    # Writes

    def sending(self, action: Action, entries: Collection[Entry], now: float) -> Self:
        """Before a write is sent."""
        after = replace(self, unsure=self.unsure.union(entries), deleted=self.deleted.difference(entries))
        members = [entry for entry in entries if isinstance(entry, Member) and action == "delete"]
        return after.doubting(members, now + LOST_UPDATE_SECONDS)

    def answered(self, action: Action, entries: Collection[Entry]) -> Self:
        """After the broker has accepted or refused these writes."""
        return replace(self, deleted=self.deleted.union(entries)) if action == "delete" else self

    def not_written(self, action: Action, problems: Mapping[Entry, Problem], now: float) -> Self:
        failed = dict(self.failed)
        for entry, problem in problems.items():
            failed[action, entry] = failed.get((action, entry), NEVER).then(now, now, problem)
        return replace(self, failed=failed)

    def doubting(self, entries: Iterable[Entry], until: float) -> Self:
        """A late write could bring these back."""
        doubts = {entry: max(until, self.doubts.get(entry, -math.inf)) for entry in entries}
        return replace(self, doubts={**self.doubts, **doubts}) if doubts else self

    # What is no longer needed

    def only_about(self, recorded: Collection[Entry], due: Collection[tuple[Action, Entry]]) -> Self:
        """Without the deletes of entries that have left the ledger, or the failures of writes that are not due."""
        deleted = frozenset(entry for entry in self.deleted if entry in recorded)
        failed = {write: attempt for write, attempt in self.failed.items() if write in due}
        return replace(self, deleted=deleted, failed=failed)

    # The analysis

    def with_answers(self, answers: Answers, basis: "Reading") -> Self:
        """With those answers, worked out from an earlier reading, that still stand."""
        if not answers or basis.settings != self.settings or _default_differs(basis.policy, self.policy):
            return self
        moved = Overlaps(effects(self.present.differences(basis.present), self.policy, basis.policy))
        return replace(self, answers=joined(self.answers, still_standing(answers, moved)))

    def with_answers_only_for(self, claims: Collection[Claim]) -> Self:
        return replace(self, answers=only_for(self.answers, claims))

    def _with_present(self, found: Iterable[Entry], absent: Iterable[Entry]) -> Self:
        came = {entry for entry in found if entry not in self.present}
        went = {entry for entry in absent if entry in self.present}
        if not (came or went):
            return self
        present = self.present.changed({**dict.fromkeys(came, True), **dict.fromkeys(went)})
        policy = self.policy.changed(sourced(came), sourced(went))
        if _default_differs(policy, self.policy):
            return replace(self, present=present, policy=policy, answers={})
        answers = self.answers and still_standing(self.answers, Overlaps(effects(came | went, policy)))
        return replace(self, present=present, policy=policy, answers=answers)


def _default_differs(one: Policy, other: Policy) -> bool:
    """On a Kafka that is open by default, an ACL on `*` bears on every check, whomever and whatever it is about."""
    return open_by_default.open_types(one) != open_by_default.open_types(other)


def sourced(entries: Iterable[Entry]) -> Iterable[tuple[Entry, str]]:
    """The entries as a `Policy` takes them."""
    return ((entry, ON_BROKER) for entry in entries)


def service_for(part: AclFilter | str) -> str:
    """The service that has these ACLs, or the members of the role with this principal. A service stands for itself."""
    if isinstance(part, AclFilter):
        return part.service
    return part if part in (*SERVICES, SETTINGS) else "roles"
