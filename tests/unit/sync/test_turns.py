"""Which job each of the broker's services begins."""

from dataclasses import replace

import pytest

from gbac.policy.entries import BrokerRole
from gbac.resources.objects import Key
from gbac.sync import plan, turns
from gbac.sync.decide import decide
from gbac.sync.facts import Running, Timers
from gbac.sync.filters import AclFilter
from gbac.sync.gaps import gaps
from gbac.sync.jobs import ListService, LookUp, Write
from gbac.sync.ledger import Ledger
from gbac.sync.parts import ByEntry, Memo, with_owners
from gbac.sync.plan import Plan
from tests.manifests import acl, allow, group_acl
from tests.unit.sync.between import NOW, OWNER, facts_between
from tests.unit.sync.harness import applied

OLD, NEW = acl("Group:g", "old"), acl("Group:g", "new")
OLD_DENY, NEW_DENY = (acl("Group:g", name, permission="deny") for name in ("u", "v"))
NARROWING, WIDENING = Write("acls", [NEW_DENY], [OLD], widens=False), Write("acls", [NEW], [OLD_DENY], widens=True)
LISTING = ListService("acls")


def jobs_in_a_row(facts, count):
    """What the ACLs' service begins, if the same work is always due."""
    found = []
    for _ in range(count):
        decision = decide(facts, Memo())
        found.append(decision.jobs.get("acls"))
        facts = replace(facts, timers=Timers(turns=decision.timers.turns))
    return found


def test_narrowing_goes_first_but_at_most_four_times_in_a_row():
    facts = facts_between({OLD, OLD_DENY}, {NEW, NEW_DENY})
    assert jobs_in_a_row(facts, 10) == [*[NARROWING] * 4, WIDENING] * 2


def test_reading_and_widening_take_the_other_turns_by_turns():
    facts = facts_between({OLD, OLD_DENY}, {NEW, NEW_DENY}, read_at=0)
    assert jobs_in_a_row(facts, 20) == [*[NARROWING] * 4, LISTING, *[NARROWING] * 4, WIDENING] * 2


def test_narrowing_that_overtakes_nothing_uses_up_no_turn():
    decision = decide(facts_between({OLD}, {NEW_DENY}), Memo())
    assert (decision.jobs["acls"], decision.timers.turns["acls"].overtaken) == (NARROWING, 0)


def test_a_role_is_made_or_deleted_with_the_grants_and_widens_nothing():
    old, new = BrokerRole("RedpandaRole:old"), BrokerRole("RedpandaRole:new")
    assert decide(facts_between({old}, {new}), Memo()).jobs["roles"] == Write("roles", [new], [old], widens=False)


@pytest.mark.parametrize("change", [{"running": {"acls": Running(LookUp, NOW)}}, {"link_lost": True}])
def test_a_service_that_is_busy_or_cut_off_begins_nothing_and_stops_no_other(change):
    facts = facts_between(set(), {NEW, acl("Group:g", "s", type="subject")}, read_at=0)
    assert {"acls", "roles", "registry"} - decide(replace(facts, **change), Memo()).jobs.keys() == {"acls"}


def test_a_step_takes_its_writes_from_each_namespace_in_turn():
    many, one = [acl("Group:a", f"t{number}") for number in range(3)], acl("Group:z", "t")
    ledger = Ledger("default", "cluster").changed({Key("GroupACL", "a", "x"): many, Key("GroupACL", "b", "x"): [one]})
    facts = replace(facts_between({*many, one}, set()), ledgers={"cluster": ledger})
    deletes = decide(facts, Memo()).jobs["acls"].deletes
    assert sorted(deletes) == [*many, one] and one in deletes[:2]


def test_within_a_namespace_the_latest_revocation_goes_first():
    earlier, latest = {acl("Group:a", f"t{number}") for number in range(3)}, acl("Group:z", "t")
    facts = facts_between({*earlier, latest}, set())
    timers = Timers(unheld=dict.fromkeys(earlier, NOW - 5), deletes=earlier)
    assert decide(replace(facts, timers=timers), Memo()).jobs["acls"].deletes[0] == latest


@pytest.mark.parametrize("longer", [NEW_DENY, OLD])
def test_of_a_deny_and_a_revocation_the_one_that_has_waited_longer_is_sent_first(longer):
    facts = replace(facts_between({OLD}, {NEW_DENY}), timers=Timers(unheld={longer: NOW - 5}))
    assert decide(facts, Memo()).jobs["acls"].creates_first == (longer == NEW_DENY)


def job_for(facts, needs=(), *, hurried=False):
    due, _ = turns.for_service("acls", facts, gaps(facts, Memo()), Plan(), needs, hurried=hurried)
    return due.job if due.at <= NOW else due.at


@pytest.mark.parametrize("count", [20, 21])
def test_many_searches_give_way_to_one_listing(count):
    needs = frozenset(AclFilter("topic", f"t{number}") for number in range(count))
    job = job_for(facts_between(set(), set()), [*needs, "roles", AclFilter("subject")])
    assert job == (LISTING if count > 20 else LookUp("acls", frozenset(), needs))


@pytest.mark.parametrize(
    ("how", "hurried", "is_read"), [("edited", False, True), ("edited", True, False), ("written", True, True)]
)
def test_an_entry_that_decides_no_write_is_read_with_the_write_that_is_about_to_come(how, hurried, is_read):
    facts = facts_between({OLD}, {OLD})
    reading = facts.reading.outdating([OLD], NOW) if how == "edited" else facts.reading.sending("create", [OLD], NOW)
    job = job_for(replace(facts, reading=reading), hurried=hurried)
    assert job == (LookUp("acls", frozenset([OLD]), frozenset()) if is_read else NOW + 60)


def test_a_new_grant_takes_one_save_and_one_write():
    harness, begun = applied(), []
    harness.on_decision = lambda _, decision: begun.extend(type(job).__name__ for job in decision.jobs.values())
    harness.put(group_acl("grant", "g", allow("t")))
    harness.run()
    assert begun == ["SaveLedger", "Write"]


@pytest.mark.parametrize(("revoking", "order"), [(True, "cabab"), (False, "caabb")])
def test_in_one_namespace_the_latest_change_goes_first_and_only_revocations_take_turns_by_object(revoking, order):
    entries = {
        name: [acl(f"Group:{name}", topic) for topic in topics]
        for name, topics in zip("abc", ["tu", "tu", "t"], strict=True)
    }
    everything = {entry for own in entries.values() for entry in own}
    ledger = Ledger("default", "cluster").changed({OWNER._replace(name=name): own for name, own in entries.items()})
    facts = facts_between(everything, set()) if revoking else facts_between(set(), everything)
    wanted = with_owners(ByEntry(), {} if revoking else ledger.rows, {})
    timers = Timers(unheld=dict.fromkeys(entries["a"] + entries["b"], NOW - 1))
    facts = replace(facts, goal=replace(facts.goal, wanted=wanted), ledgers={"cluster": ledger}, timers=timers)
    write = decide(facts, Memo()).jobs["acls"]
    assert "".join(entry.principal[-1] for entry in (*write.creates, *write.deletes)) == order


@pytest.mark.parametrize(
    ("count", "old", "older", "seconds"), [(3, [], [], 10), (2, [], [], 2), (3, [OLD_DENY], [], 2), (3, [], [0], 2)]
)
def test_only_a_long_run_of_creates_that_came_together_is_sent_for_long(monkeypatch, count, old, older, seconds):
    monkeypatch.setattr(plan, "_LONG_RUN", 2)
    new = [acl("Group:g", f"t{number}") for number in range(count)]
    facts = replace(facts_between(set(old), set(new)), timers=Timers(unheld={new[at]: 0 for at in older}))
    assert decide(facts, Memo()).jobs["acls"].seconds == seconds
