"""The ledger as a value, and which shard each row and note goes into."""

from dataclasses import replace
from random import Random

import pytest

from gbac.resources.objects import Key
from gbac.sync import placement
from gbac.sync.ledger import TOMBSTONE, Ledger, ledgers_of
from gbac.sync.notes import KnownSettings, Note
from gbac.sync.shards import read_shard
from tests.manifests import acl

OWNER, OTHER = Key("GroupACL", "team", "a"), Key("GroupACL", "team", "b")
EMPTY = Ledger("default", "cluster")


def topics(*numbers):
    return [acl("Group:g", f"t{number}") for number in numbers]


def rows(ledger):
    return {owner: set(entries) for owner, entries in ledger.rows.items()}


def read_back(*shards):
    read = (read_shard("default", one.name, one.rows_document(), one.notes_document()) for one in shards)
    return ledgers_of(read)["cluster"]


def rewritten(before, after):
    return {number for number, shard in after.shards.items() if shard is not before.shards.get(number)}


@pytest.fixture(scope="module")
def large():
    record = {OWNER._replace(name=f"o{at}"): [acl(f"Group:ü {at}", f"t{n}") for n in range(5)] for at in range(1000)}
    return EMPTY.changed(record)


@pytest.fixture
def small(monkeypatch):
    """Three shards with two rows each."""
    monkeypatch.setattr(placement, "_SHARD_CHARACTERS", 140)
    ledger = EMPTY.changed({OWNER: topics(*range(6))}, installation="old")
    assert len(ledger.shards) == 3
    return ledger


def test_it_reads_back_whole(large):
    read = read_back(*large.shards.values())
    assert len(large.shards) > 1
    assert (rows(read), read.holders, read.incomplete) == (rows(large), large.holders, False)
    assert read.changed() is read


def test_an_edit_rewrites_at_most_two_shards(large):
    owner = OWNER._replace(name="o500")
    after = large.changed(record={owner: topics(1)}, forget={owner: [acl("Group:ü 500", "t0")]})
    assert 1 <= len(rewritten(large, after)) <= 2
    assert rows(read_back(*after.shards.values())) == rows(after) != rows(large)


def test_one_huge_owner_still_fits_into_config_maps():
    ledger = EMPTY.changed({OWNER: [acl("Group:" + "🚀" * 1000, f"t{number}") for number in range(1000)]})
    assert max(len(shard.rows_document().encode()) for shard in ledger.shards.values()) < 2**19


@pytest.mark.parametrize("number", [0, 1, 2])
def test_a_missing_shard_is_noticed_and_the_next_ledger_has_it(small, number):
    read = read_back(*(shard for shard in small.shards.values() if shard.number != number))
    assert read.incomplete and not read.changed().incomplete
    assert rewritten(read, read.changed()) == {number}


@pytest.mark.parametrize(("counts", "incomplete"), [((3, 2), True), ((2, 3), False)])
def test_only_the_first_shards_count_says_that_one_is_missing(small, counts, incomplete):
    assert read_back(*(replace(small.shards[at], count=counts[at]) for at in range(2))).incomplete == incomplete


def test_a_later_shard_promises_no_other_than_the_first(small):
    read = read_back(replace(small.shards[0], count=1), small.shards[2])
    assert (read.incomplete, rewritten(read, read.changed())) == (False, {0, 1})


def test_a_shard_that_the_first_does_not_count_yet_is_read_and_then_counted(small):
    grown = small.changed({OWNER: topics(6)})
    read = read_back(*small.shards.values(), grown.shards[3])
    assert (rows(read), read.incomplete, rewritten(read, read.changed())) == (rows(grown), False, {0})


@pytest.mark.parametrize("order", [list, reversed])
def test_the_first_shard_says_whose_the_ledger_is_and_any_other_if_it_is_lost(small, order):
    assert small.changed(installation="old") is small
    new = small.changed(installation="new")
    shards = list(new.shards.values())
    assert (rewritten(small, new), read_back(*order(shards)).installation) == ({0}, "new")
    assert (read_back(*shards[1:]).installation, read_back(*shards[1:]).connection) == ("old", "default")


def test_the_first_shard_is_written_again_only_when_another_is_new(small):
    assert rewritten(small, small.changed(forget={OWNER: topics(2)})) == {1}
    assert rewritten(small, small.changed({OWNER: topics(6)})) == {0, 3}


def test_a_row_that_is_recorded_again_or_that_two_shards_have_counts_once_and_is_forgotten_in_both(small):
    assert small.changed({OWNER: topics(0)}) is small
    read = read_back(small.shards[0], small.shards[1], replace(small.shards[1], number=2))
    assert (set(read.holders.values()), sorted(read.entries(OWNER))) == ({(OWNER,)}, topics(0, 1, 2, 3))
    assert sorted(read.changed(forget={OWNER: topics(2)}).holders) == topics(0, 1, 3)


def test_room_that_rows_leave_is_used_again_at_once(small):
    after = small.changed(record={OTHER: topics(6)}, forget={OWNER: topics(2, 3)})
    assert rewritten(small, after) == {1} and after.shards[1].rows == {OTHER: tuple(topics(6))}


@pytest.mark.parametrize(("owner", "permission"), [(OWNER, "deny"), (TOMBSTONE, "allow")])
def test_a_deny_or_a_tombstone_needs_no_new_shard_until_all_are_twice_full(small, owner, permission):
    ledger, used = small, []
    for number in range(7):
        ledger = ledger.changed({owner: [entry := acl("Group:g", f"u{number}", permission=permission)]})
        used += [number for number, shard in ledger.shards.items() if entry in shard.rows.get(owner, ())]
    assert used == [0, 0, 1, 1, 2, 2, 3]


def test_a_note_stays_in_its_shard_and_is_not_written_again_unchanged(small):
    ledger = small
    for text, expected in (("one", {0}), ("one", set()), ("two", {0}), ("", {0}), ("", set())):
        before, ledger = ledger, ledger.changed(notes={OWNER: text})
        assert (rewritten(before, ledger), ledger.notes.get(OWNER)) == (expected, text or None)


def test_a_note_stays_in_a_later_shard_though_the_first_has_room_again(small):
    ledger = small.changed(notes={OTHER: "x" * 150}).changed(notes={OWNER: "old"}).changed(notes={OTHER: ""})
    assert rewritten(ledger, ledger.changed(notes={OWNER: "new"})) == {1}


def test_a_note_that_is_replaced_again_and_again_takes_no_more_room(small):
    ledger = small
    for number in range(20):
        ledger = ledger.changed(notes={OWNER: str(number) * 40})
    assert rewritten(small, ledger) == {0}


@pytest.mark.parametrize(("length", "expected"), [(10, {0}), (150, {0, 1})])
def test_a_note_moves_to_another_shard_only_when_its_own_is_twice_full(small, length, expected):
    ledger = small.changed(notes={OWNER: "old"}).changed(notes={OTHER: "x" * length})
    after = ledger.changed(notes={OWNER: "new"})
    assert (rewritten(ledger, after), after.notes[OWNER]) == (expected, "new")


def test_a_merge_adds_what_is_lacking_and_replaces_nothing():
    ours = EMPTY.changed(notes={OWNER: "ours"})
    both = OWNER, OTHER
    theirs = Ledger("default", "b").changed(dict.fromkeys(both, topics(0)), {}, dict.fromkeys(both, "theirs"), "theirs")
    merged = ours.merged(theirs)
    assert (rows(merged), merged.installation) == (rows(theirs), "theirs")
    assert dict(merged.notes) == {OWNER: "ours", OTHER: "theirs"}
    assert ours.changed(installation="ours").merged(theirs).installation == "ours"
    assert (rows(ours.with_rows_of(theirs)), ours.with_rows_of(theirs).notes) == (rows(theirs), ours.notes)


def test_two_ledgers_share_only_the_rows_and_notes_that_both_have():
    one = EMPTY.changed({OWNER: topics(0, 1), OTHER: topics(0)}, notes={OWNER: "one", OTHER: "one"})
    shared = one.shared_with(EMPTY.changed({OWNER: topics(1, 2)}, notes={OWNER: "other"}))
    assert (rows(shared), dict(shared.notes)) == ({OWNER: set(topics(1))}, {OWNER: "one"})


def test_each_cluster_has_its_own_ledger_and_one_that_is_unchanged_is_the_same_value(small):
    other = Ledger("default", "other").changed({OTHER: topics(9)})
    found = ledgers_of([*small.shards.values(), *other.shards.values()], {"cluster": small})
    assert found["cluster"] is small and (found["other"].name, rows(found["other"])) == (other.name, rows(other))


@pytest.mark.parametrize("seed", range(10))
def test_the_indexes_and_the_shards_agree_with_plain_sets_after_any_changes(seed, monkeypatch):
    monkeypatch.setattr(placement, "_SHARD_CHARACTERS", 400)
    random, ledger, expected, noted = Random(seed), EMPTY, set(), {}
    for _ in range(40):
        owner = OWNER._replace(name=random.choice("abcdef"))
        entries = {
            acl("Group:g", f"t{random.randrange(9)}", permission=random.choice(["allow", "deny"])) for _ in "123"
        }
        new = entries.difference(ledger.entries(owner))
        noted[owner] = random.choice(["", "short", "é" + "x" * 300])
        ledger = ledger.changed({owner: new}, {owner: entries - new}, {owner: noted[owner]})
        expected ^= {(owner, entry) for entry in entries}
        for one in (ledger, read_back(*ledger.shards.values())):
            assert {(key, entry) for entry, keys in one.holders.items() for key in keys} == expected
            assert {(key, entry) for key, own in one.rows.items() for entry in own} == expected
            assert (dict(one.notes), one.incomplete) == ({key: text for key, text in noted.items() if text}, False)


def test_a_note_is_saved_in_camel_case_without_its_defaults():
    note = Note(settings=KnownSettings(addresses="a", enforces_ranges=True))
    assert note.text == '{"settings":{"addresses":"a","enforcesRanges":true}}'
    assert (Note.parse(note.text), Note.parse('{"expired":"soon"}'), Note().text) == (note, Note(), "")


@pytest.mark.parametrize(("length", "kept"), [(150_000, True), (200_000, False)])
def test_a_note_too_long_for_a_config_map_is_left_out_and_takes_the_old_one_along(small, length, kept):
    ledger = small.changed(notes={OWNER: "old"}).changed(notes={OWNER: Note(orphan="x" * length).text})
    assert (OWNER in ledger.notes, bool(ledger.note(OWNER).orphan)) == (kept, kept)
