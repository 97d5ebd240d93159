"""One cluster's ledger, read from its ConfigMaps as a user could."""

import collections
import functools
import json
from typing import NamedTuple

from tests.simulation.meaning import denied_checks

TOMBSTONE = "Tombstone//"


class Shard(NamedTuple):
    """One ConfigMap. Rows and notes are by the key of their object."""

    connection: str
    cluster_id: str
    rows: dict
    notes: dict
    to_prune: frozenset

    @classmethod
    def read(cls, config_map):
        document = json.loads(config_map["data"]["ledger.json"])
        rows = {key: frozenset(map(tuple, entries)) for key, entries in document["owners"].items()}
        notes = json.loads(config_map["data"].get("notes.json") or "{}")
        to_prune = frozenset(map(tuple, json.loads(config_map["data"].get("prune.json", "[]"))))
        return cls(document["connection"], document["clusterId"], rows, notes, to_prune)


class Ledger:
    def __init__(self, shards=()):
        self.shards = list(shards)

    @functools.cached_property
    def rows(self):
        rows = collections.defaultdict(frozenset)
        for shard in self.shards:
            for key, entries in shard.rows.items():
                rows[key] = rows[key] | entries if key in rows else entries
        return dict(rows)

    @functools.cached_property
    def entries(self):
        return frozenset().union(*self.rows.values())

    @functools.cached_property
    def to_prune(self):
        return frozenset().union(*(shard.to_prune for shard in self.shards))

    def of(self, key):
        return self.rows.get(key, frozenset())

    def note(self, key):
        return json.loads(next((shard.notes[key] for shard in self.shards if key in shard.notes), "{}"))

    def checks(self, key):
        return denied_checks(self.note(key).get("assertion", {}))

    def under(self, cluster_id):
        """The part that names this id. The rest is from before the cluster's id changed."""
        shards = [shard for shard in self.shards if shard.cluster_id == cluster_id]
        return self if len(shards) == len(self.shards) else Ledger(shards)
