"""The facts for a single decision: the broker has one set of entries, and one object wants another."""

import functools
import json
from dataclasses import replace

from gbac.controller.reconcile.goals import GoalBuilder
from gbac.policy.entries import service_of
from gbac.resources.objects import Key, Resource
from gbac.resources.oidc import Oidc
from gbac.resources.problems import Problem
from gbac.sync.attempts import Attempt
from gbac.sync.checks import checks_at
from gbac.sync.facts import Facts
from gbac.sync.gaps import gaps
from gbac.sync.ledger import Ledger
from gbac.sync.notes import KnownSettings
from gbac.sync.parts import ByEntry, Memo, with_owners
from gbac.sync.plan import plan
from gbac.sync.reading import SERVICES, Reading
from gbac.sync.stored import Stored
from tests.manifests import redpanda

OWNER = Key("GroupACL", "default", "owner")
REFUSED = Problem("WriteRefused", "no")
NOW = 100


def read(entries, at=NOW):
    """All of a broker, read at that moment."""
    reading = Reading("cluster").inspected(KnownSettings.of(None, Oidc(), (), (), False), (), "", Attempt(at, at))
    for service in SERVICES:
        reading = reading.listed(service, {entry for entry in entries if service_of(entry) == service}, {}, at, at)
    return reading


@functools.lru_cache(maxsize=8)
def _goal_of(bodies):
    resources = map(Resource.parse, json.loads(bodies))
    goals = GoalBuilder.of("default", {resource.key: Stored(resource) for resource in resources}, 0)
    goals.follow(Ledger("default", "cluster"), read(()))
    return goals.goal()


def facts_between(old, new, *bodies, failed=None, read_at=NOW):
    """The ledger has a row for each entry. `bodies` are assertions or a connection. `failed` has reasons by entry."""
    goal = replace(_goal_of(json.dumps([redpanda(), *bodies])), wanted=with_owners(ByEntry(), {OWNER: new}, {}))
    reading = read(old, read_at)
    for entry, why in (failed or {}).items():
        reading = reading.not_written("create" if entry in new else "delete", {entry: why}, NOW)
    ledger = Ledger("default", "cluster").changed(record={OWNER: old | new})
    return Facts(goal, reading, now=NOW, ledgers={"cluster": ledger}, unconnected=None)


def plan_for(facts, *, thorough=True):
    found = gaps(facts, Memo())
    checks = checks_at(facts.time_of_day, facts.goal, found.surplus, facts.is_unmanaged)
    return plan(facts, found, checks, thorough=thorough)


def plan_between(old, new, *bodies, **how):
    return plan_for(facts_between(old, new, *bodies, **how))


def steps_between(old, new, *bodies, **how):
    """Each decision's step, if all of it lands before the next."""
    steps, state = [], set(old)
    while step := plan_between(state, new, *bodies, **how).step:
        steps.append(step)
        state ^= step
    return steps
