"""The whole decision, through random changes."""

from dataclasses import replace
from random import Random

import pytest

from gbac.controller.reconcile import comparison
from gbac.sync import placement
from gbac.sync.decide import decide
from gbac.sync.jobs import SaveLedger
from gbac.sync.parts import Memo
from gbac.text import timestamp
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, kafka_connection, redpanda, role
from tests.unit.sync.harness import annotated, applied, within
from tests.unit.sync.servers import DOWN

NAMES = ["t-", "t-1", "t-2", "u-", "u-1"]
TENANTS = [{"namespaces": ["t"], "topics": ["t-"], "roles": ["a"]}, {"namespaces": ["default"], "unrestricted": True}]


def random_body(random, now):
    name, group = random.choice("ab"), random.choice("gh")
    rules = [random.choice([allow, allow, deny])(random.choice(NAMES)) for _ in range(random.randint(0, 3))]
    ending = {"expiresAt": timestamp(now + random.randint(0, 400))} if random.random() < 0.3 else {}
    body = random.choice(
        [
            group_acl(name, group, *rules, **ending),
            group_acl("large", group, *(allow(f"t-x{number}") for number in range(random.choice([0, 0, 0, 120])))),
            role(name, *rules, roleName=random.choice("ab")),
            binding(name, random.choice("ab"), f"Group:{group}", kind=random.choice(["Role", "BrokerRole"]), **ending),
            assertion(name, check("c", [group], random.choice(NAMES), random.choice(["denied", "denied", "typo"]))),
        ]
    )
    body = within(random.choice(["default", "t"]), body)
    return annotated(body) if random.random() < 0.1 else body


def change_something(harness, random, target):
    chance, body = random.random(), random_body(random, harness.time_of_day)
    if chance < 0.5:
        harness.put(body)
    elif chance < 0.7:
        harness.delete(*[body] * harness.exists(body))
    elif chance < 0.8:
        principal = random.choice(["Group:g", "RedpandaRole:a"])
        harness.broker.entries ^= {acl(principal, random.choice(NAMES), permission=random.choice(["allow", "deny"]))}
    elif chance < 0.85:
        harness.put(target(**random.choice([{}, {"tenants": TENANTS}])))
    else:
        harness.time_of_day += random.randint(0, 200)
        harness.resync(**random.choice([{}, {"roles": DOWN}, {"registry": DOWN}]))
    harness.run()


@pytest.fixture(params=range(6))
def world(request, monkeypatch):
    """A harness, and what changes it."""
    monkeypatch.setattr(placement, "_SHARD_CHARACTERS", 2000)
    random, target = Random(request.param), redpanda if request.param % 3 else kafka_connection
    harness = applied(target=target)
    return harness, lambda: change_something(harness, random, target)


def comparable(decision):
    """A ledger equals only itself, so its documents stand for it."""
    jobs = dict(decision.jobs)
    for worker, job in decision.jobs.items():
        if isinstance(job, SaveLedger):
            jobs[worker] = [(shard.rows_document(), shard.notes_document()) for shard in job.ledger.shards.values()]
    return replace(decision, jobs=jobs)


def test_a_decision_with_an_empty_memo_equals_one_with_a_used_memo(world):
    (harness, change), pairs = world, []
    harness.on_decision = lambda facts, decision: pairs.append((facts, decision))
    for _ in range(30):
        change()
    assert len(pairs) > 50
    for facts, decision in pairs:
        assert comparable(decide(facts, Memo())) == comparable(decision)


def test_after_any_changes_the_goal_equals_a_rebuild_and_a_new_process_finds_nothing_to_write(world):
    harness, change = world
    for _ in range(40):
        change()
        assert not harness.wait_for(comparison.difference(harness.goals, harness.goals.last_goal))
    harness.resync()
    harness.run(11)
    harness.resync()
    before, writes, ledger = harness.goals.declarations, list(harness.broker.writes), harness.ledger
    claims = harness.facts.goal.claims
    harness.restart()
    assert (harness.broker.writes, harness.ledger.notes) == (writes, ledger.notes)
    assert harness.ledger.holders.keys() == ledger.holders.keys()
    assert (harness.goals.declarations.compiled, harness.facts.goal.claims) == (before.compiled, claims)
