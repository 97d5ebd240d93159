"""Keeping a ledger in ConfigMaps."""

import asyncio
import contextlib
from random import Random

import pytest

from gbac.controller.kube.client import KubeError
from gbac.controller.kube.ledgers import Ledgers
from gbac.resources.objects import Key
from gbac.sync import placement
from gbac.sync.ledger import Ledger
from tests.manifests import acl
from tests.unit.sync.servers import Api

OWNER = Key("GroupACL", "team", "a")
EMPTY = Ledger("default", "cluster").changed()


def rows(ledger):
    return {(owner, entry) for owner, entries in ledger.rows.items() for entry in entries}


def topics(*numbers):
    return {OWNER: [acl("Group:g", f"t{number}") for number in numbers]}


def saved(ledgers, ledger):
    """The ledger as it is acknowledged, whether or not the save worked."""
    with contextlib.suppress(KubeError):
        asyncio.run(ledgers.save(ledger, lambda: None))
    return ledgers.by_cluster["cluster"]


def loaded(api):
    ledgers = Ledgers(api, "default")
    asyncio.run(ledgers.load())
    return ledgers.by_cluster["cluster"]


@pytest.fixture
def api(monkeypatch):
    monkeypatch.setattr(placement, "_SHARD_CHARACTERS", 140)  # two rows
    return Api()


def test_only_the_shards_that_changed_are_written_and_the_first_goes_last(api):
    ledgers = Ledgers(api, "default")
    ledger = saved(ledgers, EMPTY.changed(topics(*range(6))))
    api.saves.clear()
    ledger = saved(ledgers, ledger.changed(forget=topics(2)))
    saved(ledgers, ledger.changed(topics(6, 7)))
    assert [name[-1] for name in api.saves] == ["1", "1", "3", "0"]


def test_a_ledger_that_is_read_again_unchanged_is_the_same_value(api):
    ledgers = Ledgers(api, "default")
    ledger = saved(ledgers, EMPTY.changed(topics(*range(6))))
    asyncio.run(ledgers.load())
    assert ledgers.by_cluster["cluster"] is ledger


def test_a_failed_save_leaves_no_row_of_a_shard_that_was_to_be_added_and_counts_none(api):
    ledgers = Ledgers(api, "default")
    before = saved(ledgers, EMPTY.changed(topics(*range(6))))
    api.quota = 3
    after = saved(ledgers, before.changed(topics(*range(6, 10)), notes={OWNER: "noted"}))
    for ledger in (after, loaded(api)):
        assert (rows(ledger), ledger.incomplete, dict(ledger.notes)) == (rows(before), False, {OWNER: "noted"})


@pytest.mark.parametrize("seed", range(10))
def test_a_ledger_reads_back_as_acknowledged_after_any_changes_and_failed_saves(api, seed, monkeypatch):
    monkeypatch.setattr(placement, "_SHARD_CHARACTERS", 400)
    random, ledgers = Random(seed), Ledgers(api, "default")
    ledger = saved(ledgers, EMPTY)
    for _ in range(40):
        owner = OWNER._replace(name=random.choice("abcdef"))
        entries = {
            acl("Group:g", f"t{random.randrange(30)}", permission=random.choice(["allow", "deny"])) for _ in "123"
        }
        new = entries.difference(ledger.entries(owner))
        api.quota = 0 if random.random() < 0.3 else None
        meant = ledger.changed({owner: new}, {owner: entries - new}, {owner: random.choice(["", "short", "é" * 50])})
        before, ledger, read = ledger, saved(ledgers, meant), loaded(api)
        assert rows(before) & rows(meant) <= rows(ledger) <= rows(meant)
        assert ledger is meant or api.quota == 0
        assert (rows(read), read.notes, read.incomplete) == (rows(ledger), ledger.notes, False)
