"""Whatever is kept up one change at a time equals what is built from scratch, and a difference is noticed."""

import asyncio
import dataclasses
from random import Random

import pytest

from gbac.controller.kube.store import Store
from gbac.policy.entries import Member
from gbac.resources.objects import Key
from gbac.sync import ledger as ledger_module
from gbac.sync.comparison import differences
from gbac.sync.ledger import Ledger
from gbac.text import timestamp
from tests.manifests import (
    acl,
    allow,
    assertion,
    binding,
    check,
    deny,
    group_acl,
    kafka_connection,
    role,
    with_metadata,
)
from tests.unit.bench import DOWN, Bench, applied, redpanda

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
    return with_metadata(body, namespace=random.choice(["default", "t"]))


@pytest.mark.parametrize("seed", range(6))
def test_after_any_changes_a_new_process_finds_nothing_to_write(seed, monkeypatch):
    """`Bench.run` compares the state with a rebuild after each change."""
    monkeypatch.setattr(ledger_module, "_SHARD_CHARACTERS", 2000)
    random, bench = Random(seed), Bench()
    connection = redpanda if seed % 3 else kafka_connection
    bench.put(connection())
    for _ in range(40):
        chance = random.random()
        if chance < 0.7:
            bench.put(random_body(random, bench.now), present=chance < 0.5, orphan=random.random() < 0.1)
        elif chance < 0.8:
            principal = random.choice(["Group:g", "RedpandaRole:a"])
            bench.stored ^= {acl(principal, random.choice(NAMES), permission=random.choice(["allow", "deny"]))}
        elif chance < 0.85:
            bench.put(connection(**random.choice([{}, {"tenants": TENANTS}])))
        else:
            bench.resync(random.randint(0, 200), **random.choice([{}, {"roles": DOWN}, {"registry": DOWN}]))
        bench.run()
    for _ in range(2):
        bench.resync(1000)
        bench.run()
    before = bench.state, dict(bench.texts), list(bench.writes)
    bench.restart()
    bench.run()
    assert (bench.texts, bench.writes) == before[1:]
    assert bench.state.declared.compiled == before[0].declared.compiled
    assert bench.state.claims() == before[0].claims()


KEY, OURS, THEIRS = Key("GroupACL", "default", "a"), acl("Group:g", "t"), acl("Group:h", "t")
DAMAGE = {
    "the compiled objects": lambda state: state.declared.compiled.pop(Key("Role", "default", "r")),
    "the entries that an object wants": lambda state: state.ours.wanted.pop(KEY),
    "the count of objects that want each entry": lambda state: state.ours.demand.update([OURS]),
    "the declared policy": lambda state: state.declared.policy.remove(OURS, str(KEY)),
    "the broker's policy": lambda state: state.reading.policy.remove(OURS, "on the broker"),
    "the foreign entries": lambda state: state.foreign.remove(THEIRS),
    "the index of roles": lambda state: state.reading.on_role["RedpandaRole:r"].add(Member("RedpandaRole:r", "User:x")),
    "the index of the ledger": lambda state: state.ledger.holders.update({OURS: ()}),
}


@pytest.mark.parametrize("part", DAMAGE)
def test_damage_to_each_part_is_noticed(part):
    state = applied(group_acl("a", "g", allow("t")), role("r", allow("u")), foreign=[THEIRS]).state
    DAMAGE[part](state)
    assert part in differences(state)


def test_an_object_that_waits_for_its_finalizer_is_no_difference():
    bench = applied(group_acl("a", "g", allow("t")))
    bench.objects[KEY] = seen = dataclasses.replace(bench.objects[KEY], deleting=True)
    bench.state.update(seen)
    bench.state.absorb()
    assert not any(differences(bench.state))


def test_the_limits_that_an_invalid_connection_leaves_in_force_are_no_difference():
    bench = applied(with_metadata(group_acl("a", "g", allow("u")), namespace="t"), tenants=TENANTS)
    bench.put(redpanda(resyncInterval="bad"))
    bench.state.absorb()
    assert not any(differences(bench.state))


@pytest.mark.parametrize("holders", [{THEIRS: (KEY,)}, {OURS: (KEY, KEY)}, {OURS: (KEY,), THEIRS: ()}])
def test_an_index_of_the_ledger_with_another_entry_or_one_too_many_is_noticed(holders):
    state = applied(group_acl("a", "g", allow("t"))).state
    state.ledger.holders = holders
    assert "the index of the ledger" in differences(state)


def test_an_object_that_is_compiled_wrongly_is_noticed():
    state = applied(group_acl("a", "g", allow("t"))).state
    state.declared.compiled[KEY] = state.declared.compiled[KEY]._replace(expired=True)
    assert "the compiled objects" in differences(state)


def test_an_edit_that_changes_no_entry_and_never_reached_the_state_is_noticed():
    bench = applied(assertion("a", check("c", ["g"], "t", "denied")))
    bench.put(assertion("a", check("c", ["g"], "u", "denied")), watched=False)
    assert "the compiled objects" in differences(bench.state)


@pytest.mark.parametrize("change", [{"present": False}, {}])
def test_a_change_that_never_reached_the_state_is_noticed(change):
    bench = applied(group_acl("a", "g", allow("t")))
    bench.put(group_acl("a", "g", allow("u")), watched=False, **change)
    assert "the compiled objects" in differences(bench.state)


@pytest.mark.parametrize("seed", range(10))
def test_a_ledger_reads_back_as_it_is_after_any_changes_and_failed_saves(seed, monkeypatch):
    monkeypatch.setattr(ledger_module, "_SHARD_CHARACTERS", 400)
    random, ledger, rows, notes = Random(seed), Ledger("default", "cluster"), {}, {}
    expected, noted = set(), {}
    for _ in range(60):
        owner = KEY._replace(name=random.choice("abcdef"))
        entries = {
            acl("Group:g", f"t{random.randrange(30)}", permission=random.choice(["allow", "deny"])) for _ in "123"
        }
        new = entries - set(ledger.entries(owner))
        ledger.forget(owner, old := entries - new)
        ledger.record(owner, sorted(new))
        ledger.note(owner, text := random.choice(["{}", '{"a":1}', '{"é":"' + "x" * 300 + '"}']))
        noted[owner], full = text, random.random() < 0.3
        for taken_back in ({owner: new}, {}):  # a row that moves beside another is saved in the next pass
            while due := [at for at in ledger.unsaved if ledger.exists(at) or not full]:
                name = f"{ledger.name}-{max(due)}"
                rows[name], notes[name] = ledger.render(max(due)), ledger.render_notes(max(due))
                ledger.saved(max(due))
            ledger.withdraw(taken_back)
        kept = new.intersection(ledger.entries(owner))
        assert full or kept == new
        expected = expected - {(owner, entry) for entry in old} | {(owner, entry) for entry in kept}
        assert {(key, entry) for entry, keys in ledger.holders.items() for key in keys} == expected
        for read in Ledger.parse("default", rows, notes).values():
            assert not read.incomplete
            assert {(key, entry) for key, entries in read.rows.items() for entry in entries} == expected
            assert full or {key: read.note_of(key) for key in noted} == noted


@pytest.mark.parametrize("seed", range(10))
def test_the_store_equals_a_listing_whatever_events_were_lost_or_came_late(seed):
    random, truth, events, version = Random(seed), {}, [], 0
    mirror = {}
    store = Store(lambda old, new: mirror.update({(new or old).resource.key.name: new and new.version}))

    class Api:
        async def find(self, path):
            return truth.get(path.rpartition("/")[2])

        async def pages(self, path):
            yield {"metadata": {"resourceVersion": version}, "items": truth.values() if "groupacls" in path else ()}

    for version in range(1, 400):
        name = str(random.randrange(60))
        uid = truth[name]["metadata"]["uid"] if name in truth else str(version)
        body = truth[name] = with_metadata(group_acl(name, "g"), uid=uid, resourceVersion=version, generation=version)
        events.append(("DELETED", truth.pop(name)) if random.random() < 0.4 else ("MODIFIED", body))
        while events and random.random() < 0.4:
            event = events.pop(random.randrange(len(events)))
            if random.random() < 0.5:
                store.hear(*event)
        if version % 133 == 0:
            asyncio.run(store.relist(Api()))
            while events:
                store.hear(*events.pop())
            versions = {name: body["metadata"]["resourceVersion"] for name, body in truth.items()}
            assert {key.name: stored.version for key, stored in store.objects.items()} == versions
            assert {name: at for name, at in mirror.items() if at} == versions
