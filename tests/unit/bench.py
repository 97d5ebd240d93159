"""A broker in memory that fails on demand, and passes against it with no I/O and no clock."""

import collections

from gbac.policy.entries import service_of
from gbac.resources.declarations import Problem
from gbac.resources.objects import Key, Resource
from gbac.resources.oidc import Oidc
from gbac.sync import verdicts
from gbac.sync.comparison import differences
from gbac.sync.decide import decide
from gbac.sync.filters import AclFilter
from gbac.sync.ledger import Ledger
from gbac.sync.notes import KnownSettings
from gbac.sync.proofs import service_for
from gbac.sync.reading import SERVICES, SETTINGS
from gbac.sync.state import ClusterState
from gbac.sync.stored import Stored
from gbac.sync.work import work_of
from tests.manifests import kafka_connection, manifest

DOWN = Problem("BrokerUnreachable", "no answer", waiting=True)
REFUSED = Problem("WriteRefused", "no")
LOST = Problem("ObjectsLost", "it went with its CRD")
NO_ROOM = Problem("ApiServerFailed", "exceeded quota", waiting=True)


def redpanda(registry=True, port=1, **spec):
    target = {"brokers": [f"127.0.0.1:{port}"], "adminUrls": ["http://127.0.0.1:2"]}
    target |= {"schemaRegistryUrl": "http://127.0.0.1:3"} if registry else {}
    return manifest("ClusterConnection", "default", redpanda=target, **spec)


def applied(*bodies, foreign=(), **spec):
    """A Redpanda that has these objects."""
    bench = Bench(*foreign)
    bench.put(redpanda(**spec), *bodies)
    bench.resync()
    bench.run()
    bench.writes.clear()
    bench.reads.clear()
    return bench


def work_between(old, new, *bodies, failed=None):
    """The writes from one set of entries to another, with everything freshly read."""
    bench = Bench(*old)
    bench.put(*bodies)
    bench.state.absorb()
    on_role = collections.defaultdict(set, bench.state.reading.on_role)
    return work_of(bench.state, {*SERVICES, SETTINGS})._replace(
        missing=new - old,
        surplus=old - new,
        present=old - new,
        policy=bench.state.reading.policy,
        claims=[claim for claims in bench.state.claims().values() for claim in claims],
        on_role=on_role,
        failed=failed or {},
    )


class Bench:
    def __init__(self, *foreign):
        self.stored, self.objects, self.texts = set(foreign), {}, {}
        self.writes, self.reads = [], []
        self.refuse, self.time_out = set(), set()  # entries whose writes are refused, or land with no answer
        self.unread, self.oidc, self.login, self.superusers, self.unenforced = {}, Oidc(), None, (), ()
        self.quota = None  # the most ConfigMaps that there may be
        self.now = 0  # both the time of day and the monotonic clock
        self.after_pass = lambda: None
        self._uids = 0
        self.restart()
        self.put(kafka_connection())
        self.resync()

    def restart(self, **unread):
        """A new process, which has the objects and what was saved of the ledger."""
        self.state = state = ClusterState("default", self.objects, self.now)
        for stored in self.objects.values():
            state.update(stored)
        rows, notes = ({name: text[part] for name, text in self.texts.items()} for part in (0, 1))
        ledgers = Ledger.parse("default", rows, notes) or {"cluster": Ledger("default", "cluster")}
        state.attach(ledgers["cluster"], ledgers)
        state.distrust(self.login)
        self.resync(**unread)

    def put(self, *bodies, present=True, orphan=False, reason=None, watched=True):
        for resource in map(Resource.parse, bodies):
            old, self._uids = self.objects.pop(resource.key, None), self._uids + 1
            status = {"conditions": [{"reason": reason, "observedGeneration": 0}]} if reason else {}
            seen = Stored(resource, old.uid if old else str(self._uids), orphan=orphan, status=status)
            if present:
                self.objects[resource.key] = seen
            if watched:
                self.state.advance(self.now)
                self.state.update(seen)

    def resync(self, later=0, **unread):
        self.now, self.unread = self.now + later, unread
        self.state.resync()
        self.state.retry(list(self.state.failed), refused_too=True)
        for need in (*SERVICES, SETTINGS):
            self._read(need)

    def run(self, lost=()):
        """Make passes until the plan is carried out. Objects that are gone were deleted, unless they are `lost`."""
        state, needs = self.state, set()
        for _ in range(30):
            state.advance(self.now)
            state.release_orphans()
            state.absorb()
            state.set_absent([key for key in map(Key.of, lost) if not state.absent.get(key)], LOST)
            state.confirm_deleted(state.absent.keys() - set(map(Key.of, lost)))
            fresh = {need for need in needs if self._read(need)}
            self.reads += sorted(fresh, key=str)
            self._look_up([entry for entry in state.reading.unsure if not state.reading.problem_of(entry)])
            self._save()
            spec = state.declared.connection
            plan = decide(work_of(state, fresh, needs, oidc=spec.oidc if spec and spec.oidc.manage else None))
            written = all(self._write(*step) for step in plan.steps)
            state.drop_spent_rows()
            self._save()
            needs = plan.needs
            self.after_pass()
            if written and not plan.partial and state.absorbed and not state.recompile():
                state.settle([key for key in state.unsettled if not (state.ours.pending_of(key) or self.quota)])
                assert not any(differences(state))
                return plan
        raise AssertionError("the passes never ended")

    def judge(self, body):
        """Why each check of an assertion fails."""
        claims, answers = self.state.claims()[Key.of(body)], self.state.reading.answers()
        for claim in claims:
            verdicts.judge([claim], self.state.reading.policy, answers)
        return [verdicts.verdict_of(answers, claim) for claim in claims]

    def _read(self, need):
        state, service = self.state, service_for(need)
        if service in self.unread:
            state.see_failure({service: self.unread[service]})
        elif service == SETTINGS:
            spec = state.declared.connection
            state.see_settings(KnownSettings.of(spec, self.oidc, self.superusers, self.unenforced, False))
        elif isinstance(need, AclFilter):
            state.see(state.reading.matching(need), {it for it in self.stored if len(it) == 7 and need.matches(it)})
        else:
            roles = {name: why for name, why in self.unread.items() if service == "roles" and ":" in name}
            found = {it for it in self.stored if service_of(it) == service and (len(it) == 7 or it[0] not in roles)}
            state.see_all(service, found, roles, self.now)
        return service not in self.unread

    def _look_up(self, entries):
        self.state.see(entries, self.stored.intersection(entries))

    def _save(self):
        state, ledger = self.state, self.state.ledger
        state.claim(self.now)
        state.write_notes()
        while due := [at for at in ledger.unsaved if ledger.exists(at) or len(self.texts) < (self.quota or 1000)]:
            self.texts[f"{ledger.name}-{max(due)}"] = ledger.render(max(due)), ledger.render_notes(max(due))
            ledger.saved(max(due))
        state.ledger_saved(NO_ROOM if ledger.unsaved else None)

    def _write(self, action, entries):
        state, landing = self.state, set(entries) - self.refuse
        assert state.ledger.holders.keys() >= set(entries)
        self.writes += [(action, entry) for entry in entries]
        state.sending(entries)
        self.stored = self.stored | landing if action == "create" else self.stored - landing
        state.sent(action, accepted := landing - self.time_out)
        failed = {entry: DOWN if entry in landing else REFUSED for entry in entries if entry not in accepted}
        state.fail(failed, landing - accepted if action == "create" else (), self.now)
        self._look_up(accepted)
        return not failed
