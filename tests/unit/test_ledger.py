import json
from pathlib import Path

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.resources.objects import Key
from gbac.sync import ledger as ledger_module
from gbac.sync.ledger import TOMBSTONE, Ledger, LedgerError
from tests.manifests import acl

OWNER = Key("GroupACL", "team", "a")


def saved(ledger, texts=None):
    texts = dict(texts or {})
    while ledger.unsaved:
        texts[f"{ledger.name}-{max(ledger.unsaved)}"] = ledger.render(max(ledger.unsaved))
        ledger.saved(max(ledger.unsaved))
    return texts


def rows(ledger):
    return {owner: set(acls) for owner, acls in ledger.rows.items()}


@pytest.fixture
def large():
    ledger = Ledger("default", "cluster")
    for number in range(1000):
        ledger.record(OWNER._replace(name=f"o{number}"), [acl(f"Group:ü {number}", f"t{n}") for n in range(5)])
    return ledger


def test_it_reads_back_whole(large):
    texts = saved(large)
    (read,) = Ledger.parse("default", texts).values()
    assert len(texts) > 1
    assert (rows(read), read.unsaved, read.incomplete) == (rows(large), set(), False)


def test_an_edit_rewrites_at_most_two_shards(large):
    texts, owner = saved(large), OWNER._replace(name="o500")
    large.record(owner, [acl("Group:new", "t")])
    large.forget(owner, [acl("Group:ü 500", "t0")])
    assert len(large.unsaved) == 2
    assert rows(Ledger.parse("default", saved(large, texts))["cluster"]) == rows(large)


def test_one_huge_owner_still_fits_into_config_maps():
    ledger = Ledger("default", "cluster")
    ledger.record(OWNER, [acl("Group:" + "🚀" * 1000, f"t{number}") for number in range(1000)])
    assert max(len(text.encode()) for text in saved(ledger).values()) < 2**19


@pytest.mark.parametrize("index", [0, 1, -1])
def test_a_missing_shard_is_noticed(large, index):
    texts = saved(large)
    del texts[sorted(texts)[index]]
    read = Ledger.parse("default", texts)["cluster"]
    assert read.incomplete
    assert not Ledger.parse("default", saved(read, texts))["cluster"].incomplete


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda text: text[:-9], "LedgerDamaged"),
        (lambda text: "", "LedgerDamaged"),
        (lambda text: text.replace("Read", "Any"), "LedgerDamaged"),
        (lambda text: text.replace("cluster", "another"), "LedgerDamaged"),
        (lambda text: json.dumps({"format": 2}), "LedgerTooNew"),
    ],
)
def test_what_cannot_be_read_is_refused(damage, reason):
    ledger = Ledger("default", "cluster")
    ledger.record(OWNER, [acl("Group:g", "t")])
    with pytest.raises(LedgerError) as caught:
        Ledger.parse("default", {name: damage(text) for name, text in saved(ledger).items()})
    assert caught.value.reason == reason


def test_a_saved_ledger_of_format_1_opens():
    (file,) = (Path(__file__).parent / "ledger-format-1").iterdir()
    assert rows(Ledger.parse("default", {file.stem: file.read_text()})["cluster"]) == {
        OWNER: {acl("Group:Données", "t-"), acl("Group:Données", "t-1", "All", "deny", host="127.0.0.1")},
        TOMBSTONE: {acl("User:etl", "g", type="group")},
    }


def test_a_shard_is_written_as_every_release_reads_it():
    ledger = Ledger("default", "cluster")
    ledger.belong_to("crds")
    ledger.record(OWNER, [acl("Group:é", "t"), Member("RedpandaRole:r", "User:u"), BrokerRole("RedpandaRole:r")])
    ledger.note(OWNER, '{"orphan":"é"}')
    assert saved(ledger) == {
        "gbac-ledger-e5a2eaa0802ec482-0": '{"format":1,"connection":"default","clusterId":"cluster",'
        '"installation":"crds","shards":1,"owners":{"GroupACL/team/a":[["Group:é","allow","Read","topic","literal",'
        '"t","*"],["RedpandaRole:r"],["RedpandaRole:r","User:u"]]}}'
    }
    assert ledger.render_notes(0) == r'{"GroupACL/team/a":"{\"orphan\":\"\u00e9\"}"}'


@pytest.fixture
def small_shards(monkeypatch):
    """A saved ledger of three shards with two rows each."""
    monkeypatch.setattr(ledger_module, "_SHARD_CHARACTERS", 140)
    ledger = Ledger("default", "cluster")
    ledger.belong_to("old")
    ledger.record(OWNER, [acl("Group:g", f"t{number}") for number in range(6)])
    texts = saved(ledger)
    assert len(texts) == 3
    return ledger, texts


@pytest.mark.parametrize("order", [sorted, lambda items: sorted(items, reverse=True)])
def test_the_first_shard_says_whose_the_ledger_is_and_any_other_if_it_is_lost(small_shards, order):
    ledger, texts = small_shards
    ledger.belong_to("old")
    assert not ledger.unsaved
    ledger.belong_to("new")
    assert ledger.unsaved == {0}
    texts = saved(ledger, texts)
    assert Ledger.parse("default", dict(order(texts.items())))["cluster"].installation == "new"
    del texts[f"{ledger.name}-0"]
    read = Ledger.parse("default", texts)["cluster"]
    assert (read.installation, read.connection, read.unsaved) == ("old", "default", {0})
    assert [read.exists(index) for index in range(3)] == [False, True, True]


def test_a_shard_that_the_first_does_not_count_yet_is_read_and_then_counted(small_shards):
    ledger, texts = small_shards
    ledger.record(OWNER, [acl("Group:g", "more")])
    read = Ledger.parse("default", texts | {f"{ledger.name}-3": ledger.render(3)})["cluster"]
    assert (rows(read), read.incomplete, read.unsaved) == (rows(ledger), False, {0})


def test_a_shard_that_is_emptied_is_used_again_but_not_one_that_is_half_full(small_shards):
    ledger, _ = small_shards
    ledger.forget(OWNER, [acl("Group:g", f"t{number}") for number in (0, 2, 3)])
    saved(ledger)
    ledger.record(OWNER, [acl("Group:g", "more")])
    assert ledger.unsaved == {1}


@pytest.mark.parametrize(("owner", "permission"), [(OWNER, "deny"), (TOMBSTONE, "allow")])
def test_a_deny_or_a_tombstone_needs_no_new_shard_until_all_are_twice_full(small_shards, owner, permission):
    ledger, _ = small_shards
    used = []
    for number in range(7):
        ledger.record(owner, [entry := acl("Group:g", f"u{number}", permission=permission)])
        used.append(ledger.rows[owner][entry])
    assert used == [0, 0, 1, 1, 2, 2, 3]


def test_a_note_stays_in_its_shard_and_is_not_written_again_unchanged(small_shards):
    ledger, _ = small_shards
    for text, unsaved in (('{"a":1}', {0}), ('{"a":1}', set()), ('{"a":2}', {0}), ("{}", {0}), ("{}", set())):
        ledger.note(OWNER, text)
        assert (ledger.unsaved, ledger.note_of(OWNER), OWNER in ledger.noted) == (unsaved, text, text != "{}")
        saved(ledger)


@pytest.mark.parametrize("notes", [True, False])
def test_a_merge_adds_what_is_lacking_and_replaces_nothing(notes):
    ours, theirs, other = Ledger("default", "a"), Ledger("default", "b"), OWNER._replace(name="other")
    ours.note(OWNER, "ours")
    theirs.belong_to("theirs")
    for owner in (OWNER, other):
        theirs.record(owner, [acl("Group:g", "t")])
        theirs.note(owner, "theirs")
    ours.merge(theirs, notes=notes)
    assert (rows(ours), ours.installation) == (rows(theirs), "theirs")
    assert (ours.note_of(OWNER), ours.note_of(other)) == ("ours", "theirs" if notes else "{}")
    ours.belong_to("ours")
    ours.merge(theirs)
    assert ours.installation == "ours"


@pytest.mark.parametrize(
    ("number", "text", "words"),
    [
        ("x", {}, "cannot be read; restore it from a backup"),
        ("100000", {}, "cannot be read"),
        ("0", {"owners": {"GroupACL/a": []}}, "cannot be read"),
        ("0", {"format": "1"}, "cannot be read"),
        ("0", {"format": 2}, "has ledger format 2"),
    ],
)
def test_a_refusal_names_the_config_map(number, text, words):
    ledger = Ledger("default", "cluster")
    name = f"{ledger.name}-{number}"
    with pytest.raises(LedgerError, match=f"ConfigMap {name} .*{words}"):
        Ledger.parse("default", {name: json.dumps(json.loads(ledger.render(0)) | text)})


def test_a_row_that_is_recorded_again_counts_once(small_shards):
    ledger, _ = small_shards
    ledger.record(OWNER, [entry := acl("Group:g", "t0")])
    assert (ledger.holders[entry], ledger.unsaved) == ((OWNER,), set())


def test_rows_can_be_taken_back_after_their_owner_has_gone(small_shards):
    ledger, _ = small_shards
    ledger.forget(OWNER, entries := list(ledger.entries(OWNER)))
    ledger.withdraw({OWNER: entries})
    assert saved(ledger).keys() == {f"{ledger.name}-{index}" for index in range(3)}


def test_the_first_shard_is_written_again_only_when_another_is_new(small_shards):
    ledger, _ = small_shards
    ledger.forget(OWNER, [acl("Group:g", "t2")])
    assert list(saved(ledger)) == [f"{ledger.name}-1"]
    ledger.record(OWNER, [acl("Group:g", "more")])
    assert list(saved(ledger)) == [f"{ledger.name}-3", f"{ledger.name}-0"]


def test_a_note_that_grows_too_long_takes_the_old_one_out(small_shards):
    ledger, _ = small_shards
    for text in ("old", "x" * 200_000):
        ledger.note(OWNER, text)
    assert (ledger.noted, ledger.render_notes(0)) == ({}, "{}")


def test_a_note_stays_in_a_later_shard_though_the_first_has_room_again(small_shards):
    ledger, _ = small_shards
    ledger.note(other := OWNER._replace(name="b"), "x" * 150)
    ledger.note(OWNER, "old")
    ledger.note(other, "{}")
    saved(ledger)
    ledger.note(OWNER, "new")
    assert ledger.unsaved == {1}


def test_a_later_shard_promises_no_other_than_the_first(small_shards):
    ledger, texts = small_shards
    first = json.dumps(json.loads(texts[f"{ledger.name}-0"]) | {"shards": 1})
    read = Ledger.parse("default", {f"{ledger.name}-0": first, f"{ledger.name}-2": texts[f"{ledger.name}-2"]})
    assert (read["cluster"].incomplete, read["cluster"].unsaved) == (False, {0, 1})


def test_a_row_that_two_shards_have_counts_once(small_shards):
    ledger, texts = small_shards
    read = Ledger.parse("default", texts | {f"{ledger.name}-2": texts[f"{ledger.name}-1"]})["cluster"]
    assert set(read.holders.values()) == {(OWNER,)}


def test_only_the_first_shards_count_says_that_one_is_missing(small_shards):
    ledger, texts = small_shards
    first, second = (f"{ledger.name}-{index}" for index in range(2))
    for shards, incomplete in (((3, 2), True), ((2, 3), False)):
        counted = zip((first, second), shards, strict=True)
        left = {name: json.dumps(json.loads(texts[name]) | {"shards": count}) for name, count in counted}
        assert Ledger.parse("default", left)["cluster"].incomplete == incomplete


def test_a_note_that_is_replaced_again_and_again_takes_no_more_room(small_shards):
    ledger, _ = small_shards
    for number in range(20):
        ledger.note(OWNER, str(number))
    assert ledger.unsaved == {0}


def test_a_failed_save_takes_back_every_shard_that_was_added_for_it(small_shards):
    ledger, _ = small_shards
    ledger.record(OWNER, new := [acl("Group:g", f"u{number}") for number in range(4)])
    ledger.withdraw({OWNER: new})
    assert (ledger.unsaved, len(ledger.holders)) == (set(), 6)


@pytest.mark.parametrize(("length", "unsaved"), [(10, {0}), (150, {0, 1})])
def test_a_note_moves_to_another_shard_only_when_its_own_is_twice_full(small_shards, length, unsaved):
    ledger, _ = small_shards
    ledger.note(OWNER, "old")
    ledger.note(OWNER._replace(name="b"), "x" * length)
    ledger.note(OWNER, "new")
    assert ledger.unsaved == unsaved
