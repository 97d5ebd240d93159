"""A cluster of any of the three targets in memory, and the `Broker` through which the operator reaches it."""

import collections
import time

from gbac.brokers.base import Broker, BrokerError, Settings, refusal
from gbac.policy.entries import Acl, BrokerRole, Member
from gbac.resources.declarations import Problem
from gbac.resources.oidc import Oidc
from tests.simulation.clock import PROCESS, TIMEOUT_SECONDS

_TYPES = {7: Acl, 2: Member, 1: BrokerRole}
_NO_LICENCE = "A Redpanda Enterprise Edition license is required"


def service_of(entry):
    return "roles" if len(entry) < 7 else "registry" if entry[3] in ("subject", "registry") else "acls"


class Cluster:
    def __init__(self, target, number, connection):
        self.target, self.number = target, number
        self.connection = connection  # the name of the one that serves it
        self.address = f"127.0.0.1:{9000 + number}"
        self.id = f"cluster-{number}"
        self.ids = {self.id}  # each that it has answered with
        self.services = ("acls",) if target == "kafka" else ("acls", "roles", "registry")
        self.entries = set()
        self.claim_path = "$.groups"
        self.lag = 0.0  # how long after its reply a write shows
        self.trouble = {}  # "down" or "hanging", by service. Redpanda's settings are behind the API of its roles
        self.delay = {}  # how many seconds each call takes, by service
        self.ignores = None  # says which entries it agrees to write, and never does
        self.refuses = None  # says which entries it will not write
        self.licensed = True
        self.at_next_write = None  # may return "cut", "half", "unanswered" or "late"
        self.restarts = 0
        self.in_flight = 0
        self.listings = collections.defaultdict(list)  # when each process read each service whole
        self.failed = set()  # the entries whose last write did not take effect, or got no answer
        self.troubled_until = 0.0  # when the last call that failed or was slow ended
        self.judge = None

    def note_trouble(self, seconds=0):
        self.troubled_until = max(self.troubled_until, time.monotonic() + seconds)

    def change(self, action, entries):
        """Returns the entries that came or went. A role takes its members with it."""
        if action == "create":
            changed = {_TYPES[len(one)](*one) for one in entries if len(one) != 2 or one[:1] in self.entries}
            changed -= self.entries
        else:
            changed = self.entries.intersection(entries)
            if roles := {entry for entry in changed if len(entry) == 1}:
                changed |= {entry for entry in self.entries if len(entry) == 2 and entry[:1] in roles}
        self.entries ^= changed
        return changed

    def objection(self, action, entry, batch):
        if self.refuses and self.refuses(entry):
            return refusal("the request is against the cluster's policy")
        if not self.licensed and service_of(entry) == "registry":
            return refusal(_NO_LICENCE)
        if action == "create" and len(entry) == 2 and entry[:1] not in self.entries and entry[:1] not in batch:
            return BrokerError("RoleNotFound", f"the broker has no role {entry[0]} yet", refused=True)
        if not self.licensed and action == "create" and len(entry) == 7:
            return refusal(_NO_LICENCE) if any(not one[0].startswith("User:") for one in batch) else None
        return None


class Session(Broker):
    def __init__(self, cluster, connection):
        super().__init__()
        self.cluster, self.connection, self.process = cluster, connection, PROCESS.get()
        self.services = {name: _Service(self, name) for name in cluster.services}
        self.login = None if cluster.target == "cloud" else "admin"
        self._restarts = cluster.restarts

    async def open(self):
        if self.cluster.target == "cloud":
            self.cluster_id = self.cluster.id
        else:
            self.cluster_id = await self.ask("acls", lambda: self.cluster.id)
        self.cluster.ids.add(self.cluster_id)
        return self

    @property
    def connected(self):
        return bool(self.cluster_id) and self._linked

    @property
    def _linked(self):
        return self.cluster.target == "cloud" or self._restarts == self.cluster.restarts

    async def ask(self, service, serve):
        def reach():
            if self.cluster.trouble.get(service) == "hanging":
                raise TimeoutError
            if service in self.cluster.trouble or (service == "acls" and not self._linked):
                raise ConnectionError
            return serve()

        if delay := self.cluster.delay.get(service):
            self.cluster.note_trouble(delay)
            await self.process.loop.hang(delay)
        try:
            return await self.process.loop.exchange(reach)
        except (TimeoutError, ConnectionError) as error:
            self.cluster.note_trouble(TIMEOUT_SECONDS if isinstance(error, TimeoutError) else 0)
            if isinstance(error, TimeoutError):
                await self.process.loop.time_out()
            if service == "acls":
                self._restarts = None
            raise BrokerError("BrokerUnreachable", f"the service for {service} did not answer") from None

    async def search(self, wanted):
        name = service_of(Acl("", "allow", "All", wanted.resource_type, "literal", ""))
        self.service(name)
        return await self.ask(name, lambda: {it for it in self.cluster.entries if len(it) == 7 and wanted.matches(it)})

    async def inspect(self, enforce=None):
        if self.cluster.target != "redpanda":
            return Settings()
        try:
            settings = await self.ask("roles", self._settings)
            if enforce and enforce.group_claim_path != settings.oidc.group_claim_path:
                sent = self.cluster.judge.sending(self)
                await self.ask("roles", lambda: self.cluster.judge.configure(sent, enforce.group_claim_path))
                settings.oidc, settings.written = enforce, {"oidc_group_claim_path": enforce.group_claim_path}
        except BrokerError as error:
            return Settings(notices=[error.problem], unread=error.problem)
        return settings

    def _settings(self):
        notices = [] if self.cluster.licensed else [Problem("LicenseLapsed", "the Enterprise license has expired")]
        oidc = Oidc.model_construct(group_claim_path=self.cluster.claim_path)
        return Settings(oidc=oidc, superusers=["admin"], notices=notices)


class _Service:
    def __init__(self, session, name):
        self._session, self._cluster, self._name = session, session.cluster, name
        self._loop = session.process.loop
        sizes = (8, 8) if self._cluster.target == "cloud" else (1000 if self._cluster.target == "kafka" else 200, 100)
        self.batch_sizes = dict(zip(("create", "delete"), sizes, strict=True))

    async def read(self, near=None):
        def serve():
            if near is not None:
                return self._cluster.entries.intersection(near)
            self._cluster.listings[self._session.process, self._name].append(self._loop.time())
            return {entry for entry in self._cluster.entries if service_of(entry) == self._name}

        return await self._session.ask(self._name, serve)

    async def create(self, entries):
        return await self._write("create", list(entries))

    async def delete(self, entries):
        return await self._write("delete", list(entries))

    async def _write(self, action, batch):
        assert 0 < len(batch) <= self.batch_sizes[action]
        sent = self._cluster.judge.sending(self._session)
        self._cluster.failed.update(batch)
        return await self._session.ask(self._name, lambda: self._serve(sent, action, batch))

    def _serve(self, sent, action, batch):
        cluster = self._cluster
        interfere, cluster.at_next_write = cluster.at_next_write, None
        fate = interfere and interfere()
        failed = {entry: error for entry in batch if (error := cluster.objection(action, entry, batch))}
        taken = [entry for entry in batch if entry not in failed and not (cluster.ignores and cluster.ignores(entry))]
        taken = {"cut": [], "half": taken[::2]}.get(fate, taken)
        if delay := 20 if fate == "late" else 0 if fate else cluster.lag:
            cluster.in_flight += 1
            self._loop.outside(delay, self._land, sent, action, taken, fate == "late")
        else:
            cluster.judge.write(sent, action, taken)
        if fate:
            raise ConnectionError
        cluster.failed.difference_update(taken)
        return failed

    def _land(self, sent, action, entries, late):
        self._cluster.in_flight -= 1
        if late:
            self._cluster.judge.late_write(action, entries)
        else:
            self._cluster.judge.write(sent, action, entries)
