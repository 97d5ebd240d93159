"""A policy that is kept up change by change, and each snapshot of it, equals one that is built from scratch."""

from collections import Counter
from random import Random

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

from gbac.policy import evaluator
from gbac.policy.entries import Acl, BrokerRole, Member
from gbac.policy.evaluator import Identity, Policy, Request
from gbac.policy.index import covering
from tests.manifests import acl

ROLES = ["RedpandaRole:r", "RedpandaRole:s"]
GROUPS = [f"Group:{number}" for number in range(12)]
NAMES = ["*", "t", "t1", "t17", "t170", "u"]


# Past each threshold of the index: patterns that wait to be sorted, and ACLs on one pattern.
sizes = st.sampled_from([0, 1, 2, 20, 150, 900])
seeds = st.integers(0, 1000)


def random_entry(random):
    if random.random() < 0.1:
        return random.choice([Member(random.choice(ROLES), random.choice(GROUPS)), BrokerRole(random.choice(ROLES))])
    return Acl(
        random.choice(GROUPS + ROLES),
        random.choice(["allow", "allow", "deny"]),
        random.choice(["Read", "Write"]),
        random.choice(["topic", "topic", "group"]),
        random.choice(["literal", "prefixed"]),
        random.choice([random.choice(NAMES), *[f"t{random.randrange(2000)}"] * 2]),
    )


def answers(policy):
    """All that can be asked, with the order of equals taken out."""
    everyone = Identity("u", tuple(group.removeprefix("Group:") for group in GROUPS))
    return (
        Counter(policy.entries()),
        [list(policy.patterns_under(kind, prefix)) for kind in ("topic", "group") for prefix in ("", "t1")],
        [Counter(policy.acls_on("topic", name)) for name in NAMES],
        [Counter(policy.matches(Request(everyone, "Read", "topic", name))) for name in NAMES],
        [(Counter(policy.acls_of_role(role)), Counter(policy.reached_by(role))) for role in ROLES],
        [Counter(policy.roles_of(group)) for group in GROUPS],
        policy.members_by_role(),
        [policy.names_under("topic", pattern, "t", covering(["Write"])) for pattern in ("literal", "prefixed")],
        [policy.reach(pattern) for name in NAMES for pattern in policy.patterns_over("topic", "literal", name)],
    )


@pytest.fixture(autouse=True)
def short_memory(monkeypatch):
    monkeypatch.setattr(evaluator, "_MOST_REACHED", 1000)
    monkeypatch.setattr(evaluator, "_MOST_REMEMBERED", 20)


class Snapshots(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.policies = [(Policy(), [])]  # each with what should be in it

    @rule(seed=seeds, more=sizes, fewer=sizes, snapshot=st.booleans())
    def change(self, seed, more, fewer, snapshot):
        random = Random(seed)
        policy, held = random.choice(self.policies)
        added = [(random_entry(random), random.choice("ab")) for _ in range(more)]
        shuffled = random.sample(held, len(held))
        removed, kept = shuffled[:fewer], shuffled[fewer:]
        if snapshot:
            self.policies.append((policy.changed(added, removed), kept + added))
            return
        held[:] = kept + added
        steps = [(policy.add, one) for one in added] + [(policy.remove, one) for one in removed]
        for step, one in random.sample(steps, len(steps)):
            step(*one)

    @rule(seed=seeds)
    def remove_what_is_not_there(self, seed):
        random = Random(seed)
        policy, held = random.choice(self.policies)
        with pytest.raises(ValueError, match="not in"):
            policy.remove(random.choice(held)[0] if held else random_entry(random), "another source")

    @rule(seed=seeds)
    def ask(self, seed):
        """This is no invariant, because asking brings the index up to date and would hide a fault."""
        policy, held = Random(seed).choice(self.policies)
        assert Counter(policy.entries()) == Counter(held)
        assert answers(policy) == answers(Policy(held))
        assert policy.same_as(Policy(held))

    def teardown(self):
        for policy, held in self.policies:
            assert answers(policy) == answers(Policy(held))


TestSnapshots = Snapshots.TestCase
TestSnapshots.settings = settings(max_examples=15, stateful_step_count=12, derandomize=True, deadline=None)


@pytest.mark.parametrize("entry", [acl("Group:h", "t", "Write"), Member(ROLES[0], "Group:h")])
def test_what_a_snapshot_works_out_serves_the_original_only_until_it_changes(entry):
    held, pattern = [(acl(ROLES[0], "t"), "test")], ("topic", "literal", "t")
    policy = Policy(held)
    assert policy.changed([], []).reach(pattern) is policy.changed([], []).reach(pattern)
    policy = Policy(held)
    snapshot = policy.changed([], [])
    policy.add(entry, "test")
    assert answers(snapshot) == answers(Policy(held))
    assert answers(policy) == answers(Policy([*held, (entry, "test")]))


@pytest.mark.parametrize("gone", ["m-old", "zz"])
def test_removing_a_pattern_that_was_never_sorted_leaves_its_neighbours(gone):
    names = [*(f"a{number:03}" for number in range(300)), "m-pii"]
    policy = Policy((acl("Group:g", name), "test") for name in [*names, gone])
    policy.remove(acl("Group:g", gone), "test")
    assert [name for *_, name in policy.patterns_under("topic", "")] == names


@pytest.mark.parametrize(
    "damage",
    [
        lambda policy: policy.add(acl("Group:g", "t"), "another source"),
        lambda policy: policy.add(BrokerRole("RedpandaRole:s"), "test"),
        lambda policy: policy._literals["topic"]._sorted.pop(),
        lambda policy: policy._literals["topic"]._says.update(t=1),
        lambda policy: policy._prefixes["topic"].longest_first.pop(),
        lambda policy: policy._role_members.clear(),
        lambda policy: policy._role_acls.clear(),
        lambda policy: policy._reaches.update({("topic", "literal", "t"): ({}, 0)}),
        lambda policy: policy._ways.update({Identity("u"): {}}),
    ],
)
def test_a_comparison_with_a_rebuild_notices_damage_to_any_index(damage):
    entries = [acl("Group:g", "t"), acl("Group:h", "t"), acl(ROLES[0], "t-"), Member(ROLES[0], "Group:g")]
    policy, rebuilt = (Policy((entry, "test") for entry in order) for order in (entries, reversed(entries)))
    assert policy.same_as(rebuilt)
    damage(policy)
    assert not policy.same_as(rebuilt)


def test_a_snapshot_keeps_its_rules_on_a_name_that_many_have():
    entries = {acl(f"Group:{number}", "t") for number in range(20)}
    original = Policy((entry, "test") for entry in entries)
    snapshot = original.changed([], [])
    original.remove(min(entries), "test")
    assert {entry for entry, _ in snapshot.entries()} == entries
