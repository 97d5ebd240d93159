"""The ledger's format."""

import json
from pathlib import Path

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.resources.objects import Key
from gbac.sync.ledger import TOMBSTONE, Ledger
from gbac.sync.shards import LedgerError, Shard, read_shard
from tests.manifests import acl

OWNER = Key("GroupACL", "team", "a")
SHARD = Shard("default", "cluster", 0, rows={OWNER: (acl("Group:g", "t"),)})


def test_a_saved_ledger_of_format_1_opens():
    (file,) = (Path(__file__).parent / "ledger-format-1").iterdir()
    shard = read_shard("default", file.stem, file.read_text())
    assert {owner: set(entries) for owner, entries in shard.rows.items()} == {
        OWNER: {acl("Group:Données", "t-"), acl("Group:Données", "t-1", "All", "deny", host="127.0.0.1")},
        TOMBSTONE: {acl("User:etl", "g", type="group")},
    }


def test_a_shard_is_written_as_every_release_reads_it():
    entries = [acl("Group:é", "t"), Member("RedpandaRole:r", "User:u"), BrokerRole("RedpandaRole:r")]
    ledger = Ledger("default", "cluster").changed({OWNER: entries}, {}, {OWNER: '{"orphan":"é"}'}, "crds")
    (shard,) = ledger.shards.values()
    assert shard.name == "gbac-ledger-e5a2eaa0802ec482-0"
    assert shard.rows_document() == (
        '{"format":1,"connection":"default","clusterId":"cluster","installation":"crds","shards":1,"owners":'
        '{"GroupACL/team/a":[["Group:é","allow","Read","topic","literal","t","*"],["RedpandaRole:r"],'
        '["RedpandaRole:r","User:u"]]}}'
    )
    assert shard.notes_document() == r'{"GroupACL/team/a":"{\"orphan\":\"\u00e9\"}"}'


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:-9],
        lambda text: "",
        lambda text: text.replace("Read", "Any"),
        lambda text: text.replace("cluster", "another"),
    ],
)
def test_what_cannot_be_read_is_refused(damage):
    with pytest.raises(LedgerError) as caught:
        read_shard("default", SHARD.name, damage(SHARD.rows_document()))
    assert (caught.value.problem.reason, caught.value.problem.waiting) == ("LedgerDamaged", False)


@pytest.mark.parametrize(
    ("number", "text", "reason", "words"),
    [
        ("x", {}, "LedgerDamaged", "cannot be read; restore it from a backup"),
        ("100000", {}, "LedgerDamaged", "cannot be read"),
        ("0", {"owners": {"GroupACL/a": []}}, "LedgerDamaged", "cannot be read"),
        ("0", {"format": "1"}, "LedgerDamaged", "cannot be read"),
        ("0", {"format": 2}, "LedgerTooNew", "has ledger format 2"),
    ],
)
def test_a_refusal_names_the_config_map(number, text, reason, words):
    name = SHARD.name[:-1] + number
    with pytest.raises(LedgerError, match=f"ConfigMap {name} .*{words}") as caught:
        read_shard("default", name, json.dumps(json.loads(SHARD.rows_document()) | text))
    assert caught.value.reason == reason


@pytest.mark.parametrize("notes", ["", "damaged", '{"GroupACL/team/a":1}', '{"no key":"text"}'])
def test_notes_that_cannot_be_read_say_nothing_and_cost_no_row(notes):
    shard = read_shard("default", SHARD.name, SHARD.rows_document(), notes)
    assert (shard.rows, shard.notes) == (SHARD.rows, {})


@pytest.mark.parametrize("content", [{"rows": SHARD.rows}, {"notes": {OWNER: '{"a":"é"}'}}])
def test_a_shards_size_is_never_less_than_its_content_takes(content):
    def length(shard):
        return len(shard.rows_document() + shard.notes_document())

    shard = Shard("default", "cluster", 0, **content)
    taken = length(shard) - length(Shard("default", "cluster", 0))
    assert taken <= shard.size <= taken + 5
