"""What the broker was last seen to have, and what is not known of it."""

from collections.abc import Collection, Hashable, Iterable
from typing import Any, NamedTuple

from gbac.policy.analysis import Scope, effects
from gbac.policy.entries import REGISTRY_TYPES, Acl, BrokerRole, Entry, Permission, ServiceName, role_of, service_of
from gbac.policy.evaluator import Policy
from gbac.policy.overlap import Overlaps
from gbac.resources.checks import Claim
from gbac.resources.declarations import Problem
from gbac.sync.filters import AclFilter
from gbac.sync.notes import KnownSettings

ON_BROKER = "on the broker"
SETTINGS = "settings"
SERVICES: tuple[ServiceName, ...] = ("acls", "roles", "registry")
PROGRESSING = Problem("Progressing", "the operator is working on it", waiting=True)
# What the analysis found out about each check, by question. It stands until the broker's rules for that check change.
Answers = dict[Claim, dict[Hashable, Any]]


class Question(NamedTuple):
    """About some writes in parts of a check's scope. Any other question is about all of the scope."""

    scopes: frozenset[Scope]
    writes: frozenset[object]


class Reading:
    def __init__(self) -> None:
        self.present: set[Entry] = set()
        self.policy = Policy()  # of the entries that are present
        self.on_role: dict[str, set[Entry]] = {}  # the ACLs and members that are present
        self.unsure: set[Entry] = set()  # to be looked up before anything rests on them
        self.listed: set[str] = set()  # the services, and the settings, that were read through this connection
        self.unread: dict[str, Problem] = {}  # by service or role; what is `present` there is as last seen
        self.settings: KnownSettings | None = None
        self.to_list: set[str] = set()  # the services whose listing would confirm a check
        self._writes = 0  # how many batches the operator has sent
        self._listed_after: dict[str, int] = {}  # by service, how many it had sent by the last listing
        self._passing_after: dict[Claim, int] = {}  # and by the time that each check came to pass
        self._answers: Answers = {}
        self._moved: set[Entry] = set()  # what came or went since the answers were last sifted

    def mark(self, entries: Iterable[Entry], *, present: bool) -> list[Entry]:
        """Returns those for which this is news."""
        news = [entry for entry in entries if present != (entry in self.present)]
        for entry in news:
            (self.present.add if present else self.present.remove)(entry)
            (self.policy.add if present else self.policy.remove)(entry, ON_BROKER)
            if (role := role_of(entry)) and not isinstance(entry, BrokerRole):
                others = self.on_role.setdefault(role, set())
                (others.add if present else others.remove)(entry)
                if not others:
                    del self.on_role[role]
        self._moved.update(news)
        return news

    def set_unsure(self, entries: Iterable[Entry], *, unsure: bool = True) -> None:
        (self.unsure.update if unsure else self.unsure.difference_update)(entries)

    def set_read(self, service: str, problems: dict[str, Problem]) -> bool:
        """Note that a service or the settings were read, but for some roles. Returns whether that is news."""
        before = set(self.listed), self.unread
        # Each role that cannot be read is named by a listing of the roles.
        own = {service, *(self.unread.keys() - {SETTINGS, *SERVICES} if service == "roles" else ())}
        self.unread = {name: why for name, why in self.unread.items() if name not in own} | problems
        self.listed.add(service)
        self._listed_after[service] = self._writes
        return before != (self.listed, self.unread)

    def set_unread(self, problems: dict[str, Problem]) -> bool:
        """Returns whether that is news."""
        before, self.unread = self.unread, self.unread | problems
        return before != self.unread

    def count_write(self) -> None:
        self._writes += 1

    def confirm(self, claim: Claim, *, passes: bool) -> bool:
        """Take a check's verdict. Returns whether a listing bears it out, and otherwise asks for one.

        An old listing with our later writes on top may be a state that the broker never had, so a check does not come
        to pass by that alone.
        """
        if not passes:
            self._passing_after.pop(claim, None)
            return True
        since = self._passing_after.get(claim)
        writes = self._passing_after[claim] = self._writes if since is None else since
        outdated = [service for service in services_of(claim) if self._listed_after.get(service, 0) < writes]
        self.to_list.update(outdated if since is None else ())
        return not outdated

    def take_to_list(self) -> set[str]:
        due, self.to_list = self.to_list, set()
        return due

    def distrust(self) -> None:
        self.listed, self.unread = set(), {}

    def learn(self, settings: KnownSettings | None) -> None:
        if settings != self.settings:
            self.settings, self._answers = settings, {}
            known = settings or KnownSettings(addresses="")
            self.policy.superusers, self.policy.unenforced = frozenset(known.superusers), frozenset(known.unenforced)
            self.policy.enforces_ranges = known.enforces_ranges

    def problem_of(self, entry: Entry) -> Problem | None:
        """Why the broker cannot say whether it has this entry."""
        return self.unread.get(service_of(entry)) or (None if isinstance(entry, Acl) else self.unread.get(entry.role))

    def matching(self, wanted: AclFilter) -> set[Acl]:
        near: Iterable[Entry] = self.present
        if wanted.principal:
            near = self.on_role.get(wanted.principal, ())
        elif wanted.name is not None:
            near = (acl for acl, _ in self.policy.acls_on(wanted.resource_type, wanted.name))
        return {entry for entry in near if isinstance(entry, Acl) and wanted.matches(entry)}

    def role_acls(self, role: str, permission: Permission) -> list[Acl]:
        return [one for one in self.on_role.get(role, ()) if isinstance(one, Acl) and one.permission == permission]

    def answers(self, keep: Collection[Claim] | None = None) -> Answers:
        """Those that still stand. A thread that works on a snapshot of `policy` taken now may add to them.

        What it adds after its snapshot has gone out of date is dropped with the dictionaries that are replaced here.
        """
        if keep is not None:
            self._passing_after = {claim: at for claim, at in self._passing_after.items() if claim in keep}
        if self._answers and (self._moved or keep is not None):
            moved = Overlaps(effects(self._moved, self.policy))
            known = (item for item in list(self._answers.items()) if keep is None or item[0] in keep)
            self._answers = {claim: _standing(claim, found, moved) for claim, found in known}
        elif self._moved:
            self._answers = {}
        self._moved = set()
        return self._answers


def services_of(claim: Claim) -> tuple[ServiceName, ServiceName]:
    """Those that a check rests on."""
    return "registry" if claim.scope.resource_type in REGISTRY_TYPES else "acls", "roles"


def _standing(claim: Claim, found: dict[Hashable, Any], moved: Overlaps) -> dict[Hashable, Any]:
    if not any(claim.bearing(moved)):
        return found
    return {
        question: answer
        for question, answer in list(found.items())
        if isinstance(question, Question)
        and not any(any(claim._replace(scope=scope).bearing(moved)) for scope in question.scopes)
    }
