"""The operator itself, between the servers of `servers.py`, for behaviour that takes several decisions.

A test changes objects or the broker, lets the operator `run` for a moment of virtual time, and looks at the result.
Unlike the simulation, the harness has no latency, no random faults and no judge, so a test takes milliseconds.
"""

import asyncio
import contextlib
import itertools
import logging
from unittest import mock

import async_solipsism
import pytest

from gbac.controller.operator import Operator
from gbac.policy.entries import Acl, Member, role_of
from gbac.resources.deletion import DELETION_POLICY
from gbac.resources.objects import Key
from gbac.sync.decide import decide
from gbac.sync.departures import revoke_token
from gbac.sync.stored import REVOKE_LOST
from tests.manifests import kafka_connection, redpanda, with_metadata
from tests.unit.sync.servers import Api, Cluster

MOMENT = 0.2  # seconds: enough for all work, and too short for a retry
CONNECTION = Key("ClusterConnection", "", "default")
on_both_targets = pytest.mark.parametrize("target", [redpanda, kafka_connection])
_MOST_DECISIONS = 1000  # in one run
_open = []


@pytest.fixture(autouse=True)
def closing_harnesses():
    yield
    while _open:
        _open.pop().close()


def applied(*bodies, unmanaged=(), target=redpanda, **spec):
    """A harness whose broker has these objects' entries, and those that someone else made."""
    harness = Harness(unmanaged)
    harness.put(target(**spec), *bodies)
    harness.restart()
    harness.broker.writes.clear()
    harness.broker.reads.clear()
    return harness


def annotated(body, name=DELETION_POLICY, value="Orphan"):
    return with_metadata(body, annotations={name: value})


def within(namespace, body):
    return with_metadata(body, namespace=namespace)


class _EventLoop(async_solipsism.EventLoop):
    def call_at(self, when, *arguments, **options):
        return super().call_at(when + 2e-6, *arguments, **options)  # or a wait could be too short for its clock

    async def run_in_executor(self, executor, function, *arguments):
        await asyncio.sleep(0)
        return function(*arguments)


class _Lease:
    def __init__(self, leading):
        self._leading, self.held, self.since = leading, True, 0.0

    async def run(self, lead):
        await self._leading.wait()
        await lead()

    async def attempt(self):
        pass

    async def release(self):
        pass


class _StopAtAnError(logging.Handler):
    """The operator outlives an exception or a broken assertion, and a test must not."""

    def emit(self, record):
        self.error = record.exc_info[1] if record.exc_info else AssertionError(record.getMessage())
        asyncio.get_running_loop().stop()


class Harness:
    def __init__(self, unmanaged=()):
        self.api, self.broker = Api(), Cluster(unmanaged)
        self.time_of_day = 0  # it stands still until a test sets it
        self.operator = self.facts = self.decision = None  # the last decision, and what it went by
        self.on_decision = lambda facts, decision: None
        self._outcomes = {}
        self._loop, self._ticks, self._uids = _EventLoop(), itertools.count(), itertools.count()
        _open.append(self)

    # The objects. The operator hears of a change when it next runs, unless that is not `watched`.

    def put(self, *bodies, watched=True):
        for body in bodies:
            self.api.store(self._next_version(body), watched=watched)

    def delete(self, *bodies, watched=True):
        """Each stays, with this as its last spec, for as long as it has the finalizer."""
        for body in bodies:
            last = with_metadata(self._next_version(body), deletionTimestamp="now")
            self.api.store(last, gone=not last["metadata"].get("finalizers"), watched=watched)

    def remove(self, *bodies, watched=True):
        """Someone deletes them, and takes their finalizers off."""
        for body in bodies:
            self.api.store(self.api.bodies[Key.of(body)], gone=True, watched=watched)

    def lose(self, *bodies):
        """They go in a restore of etcd."""
        self.remove(*bodies)
        self.operator.store.lost_in_a_restore.update(map(Key.of, bodies))

    def give_up_the_lost(self):
        self.put(annotated(self.api.bodies[CONNECTION], REVOKE_LOST, revoke_token(self.facts)))

    def _next_version(self, body):
        first = {"metadata": {"uid": str(next(self._uids)), "generation": 0}, "spec": None, "status": {}}
        old = self.api.bodies.get(Key.of(body), first)
        generation = old["metadata"]["generation"] + (old["spec"] != body["spec"])
        metadata = old["metadata"] | {"annotations": {}} | body["metadata"] | {"generation": generation}
        return body | {"metadata": metadata, "status": old["status"]}

    # The operator. `run`, `resync`, `restart` and `lead` return the plan of its last decision.

    def run(self, seconds=MOMENT):
        for loop in self.operator.loops.values():
            self._loop.call_soon(loop.tick)
            self._loop.call_soon(loop.wake)
        self.wait_for(asyncio.sleep(seconds))
        return self.decision and self.decision.plan

    def resync(self, **faults):
        """Read everything again now, as after an edit of the connection. The broker then has only these faults."""
        self.broker.faults = faults
        self._loop.call_soon(self.operator.loops["default"].update, CONNECTION)
        return self.run()

    def restart(self, *, leading=True, **faults):
        """A new process. The broker then has only these faults."""
        self.stop()
        self.broker.faults, self._leading = faults, asyncio.Event()
        with mock.patch("gbac.controller.operator.Lease", lambda *_: _Lease(self._leading)):
            self.operator = operator = Operator(self.api, "harness")
        self.api.watch = lambda *event: self._loop.call_soon(operator.hear, *event)
        self.wait_for(operator.start())
        return self.lead() if leading else self.run()

    def lead(self):
        self._leading.set()
        return self.run()

    def stop(self):
        if self.operator:
            self.api.watch = None
            self.wait_for(self.operator.stop())
            self.operator = None

    def close(self):
        with contextlib.suppress(Exception):  # the test has failed already
            self.stop()
        self._loop.close()

    def wait_for(self, work):
        """Let the operator run until this work is done, and return its result."""
        errors, self._decisions = _StopAtAnError(logging.ERROR), 0
        with (
            mock.patch("time.monotonic", lambda: 1000 + self._loop.time() + next(self._ticks) * 1e-6),
            mock.patch("time.time", lambda: self.time_of_day),
            mock.patch("gbac.brokers.connect.open_broker", self.broker.open),
            mock.patch("gbac.controller.reconcile.term.decide", self._decide),
            mock.patch.object(logging.getLogger("gbac"), "handlers", [errors]),
        ):
            try:
                return self._loop.run_until_complete(work)
            finally:
                if hasattr(errors, "error"):
                    raise errors.error

    def _decide(self, facts, memo):
        self._decisions += 1
        assert self._decisions < _MOST_DECISIONS, "the operator never comes to rest"
        decision = decide(facts, memo)
        self._outcomes |= {key: outcome for key, (_, outcome) in decision.report.statuses.items()}
        if facts.goal.key == CONNECTION:
            self.facts, self.decision = facts, decision
        self.on_decision(facts, decision)
        return decision

    # The results

    @property
    def goals(self):
        return self.operator.loops["default"].goals

    @property
    def ledger(self):
        return self.facts.saved

    @property
    def unmanaged(self):
        return {entry for entry in self.broker.entries if entry not in self.ledger.holders}

    @property
    def members(self):
        return {entry.principal for entry in self.broker.entries if isinstance(entry, Member)}

    @property
    def access(self):
        """Each ACL on the broker, with those of a role given to its members."""
        members = [entry for entry in self.broker.entries if isinstance(entry, Member)]
        acls = {entry for entry in self.broker.entries if isinstance(entry, Acl)}
        copies = {acl._replace(principal=one.principal) for acl in acls for one in members if one.role == acl.principal}
        return copies | {acl for acl in acls if not role_of(acl)}

    def status(self, body):
        """What the decisions last had to say of an object, even if it has gone since."""
        return self._outcomes[Key.of(body)]

    def says(self, body):
        return self.status(body).state, self.status(body).reason

    def exists(self, body):
        return Key.of(body) in self.api.bodies
