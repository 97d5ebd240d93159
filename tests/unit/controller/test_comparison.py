"""A goal that differs from a rebuild is noticed."""

import asyncio
from dataclasses import replace

import pytest

from gbac.controller.reconcile.comparison import difference
from gbac.controller.reconcile.goals import GoalBuilder
from gbac.resources.objects import Key, Resource
from gbac.sync.ledger import Ledger
from gbac.sync.stored import Stored
from tests.manifests import acl, allow, assertion, check, group_acl, kafka_connection, redpanda, role
from tests.unit.sync.between import read
from tests.unit.sync.harness import applied

GRANT, GRANTED = group_acl("a", "g", allow("t")), acl("Group:g", "t")
GUARD = assertion("guard", check("c", ["g"], "u", "denied"))
KEY = Key.of(GRANT)


def store(goals, body, **how):
    goals.objects[Key.of(body)] = Stored(Resource.parse(body), generation=1, **how)


def built(connection=redpanda):
    bodies = connection(), GRANT, GUARD, role("r", allow("u"))
    goals = GoalBuilder.of("default", {Key.of(body): Stored(Resource.parse(body)) for body in bodies}, 0)
    goals.follow(Ledger("default", "cluster"), read([acl("Group:h", "t"), acl("RedpandaRole:r", "v")]))
    goals.goal()
    return goals


def differs(goals, goal=None):
    return asyncio.run(difference(goals, goal or goals.goal()))


@pytest.mark.parametrize("connection", [redpanda, kafka_connection])
def test_neither_other_peoples_entries_nor_an_object_that_waits_for_its_finalizer_is_a_difference(connection):
    goals = built(connection)
    assert not differs(goals)
    store(goals, GRANT, deleting=True)
    goals.update(KEY)
    assert not differs(goals)


UNHEARD = {
    "an edit": (lambda goals: store(goals, group_acl("a", "g", allow("u"))), KEY),
    "a deletion": (lambda goals: goals.objects.pop(KEY), KEY),
    "a new object": (lambda goals: store(goals, group_acl("b", "g")), KEY._replace(name="b")),
    "an edit of a check": (
        lambda goals: store(goals, assertion("guard", check("c", ["g"], "v", "denied"))),
        Key.of(GUARD),
    ),
}


@pytest.mark.parametrize(("change", "key"), UNHEARD.values(), ids=UNHEARD)
def test_a_change_that_never_reached_the_goal_is_noticed(change, key):
    goals = built()
    change(goals)
    assert differs(goals) == f"what {key} wants"


@pytest.mark.parametrize("damage", [{"entries": frozenset()}, {"expired": True}, {"role": "RedpandaRole:r"}])
def test_an_object_that_is_compiled_wrongly_is_noticed(damage):
    goals = built()
    goal = goals.goal()
    damaged = replace(goal, objects=goal.objects.changed({KEY: replace(goal.of(KEY), **damage)}))
    assert differs(goals, damaged) == f"what {KEY} wants"


@pytest.mark.parametrize("owners", [{GRANTED: None}, {GRANTED: (KEY, KEY)}, {acl("Group:h", "t"): (KEY,)}])
def test_damage_to_the_index_of_wanted_entries_is_noticed(owners):
    goals = built()
    damaged = replace(goals.goal(), wanted=goals.goal().wanted.changed(owners))
    assert differs(goals, damaged) == "the objects that want each entry"


@pytest.mark.parametrize("entry", [GRANTED, acl("Group:h", "t")], ids=["declared", "unmanaged"])
def test_damage_to_the_declared_policy_is_noticed(entry):
    goals = built()
    policy = goals.declarations.policy
    policy.remove(entry, next(source for one, source in policy.acls() if one == entry))
    assert differs(goals) == "the declared policy"


def test_the_limits_that_an_invalid_connection_leaves_in_force_cause_no_rebuild():
    harness = applied(GRANT, tenants=[{"namespaces": ["default"], "topics": ["u"]}])
    goals = harness.goals
    harness.put(redpanda(resyncInterval="bad"))
    harness.run(70)
    assert harness.goals is goals
