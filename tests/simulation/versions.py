"""Every version of one connection's objects. Kubernetes orders changes within a kind, so each kind has its own list."""

import bisect
import itertools
import time
from typing import NamedTuple

from tests.simulation.api_server import PLURALS, is_deleting
from tests.simulation.meaning import Manifest, is_orphan, key_of, limits


class Objects(NamedTuple):
    """One version of each kind. Those that have gone are among them, with their fate."""

    connection: Manifest | None
    manifests: list


class Versions:
    def __init__(self, api):
        self.manifests = {}  # by key
        # Objects that have gone, and of which the operator cannot be sure whether their entries are to stay.
        self.doubtful = []
        self.deletions_undone = set()  # by a restore. An Event that was true of one may still be on its way
        self._api = api
        self._orphans = set()  # the keys of those that were annotated Orphan in a recent version
        self._times = {kind: [0] for kind in PLURALS}
        self._lists = {kind: [[]] for kind in PLURALS}
        self._in_step_at = 0

    def follow(self, old, new):
        """Take someone's change of an object."""
        known = self.manifests.get(key_of(new or old))
        if is_orphan(new or old):
            self._orphans.add(key_of(new or old))
        if new and not is_deleting(new):
            if not known or known.fate or (known.uid, known.spec) != (new["metadata"]["uid"], new["spec"]):
                self._put(self._successor(known, Manifest(new)))
        elif known and not known.fate:
            self._put(known.ended(self._fate(new or old)))
        elif known and known.fate == "orphaned" and not (new and is_orphan(new)):
            self._put(known.ended("deleted"))  # someone forced it away, so the operator may never see the annotation
        elif known and new and known.spec != new["spec"] and known.kind != "AccessAssertion":
            self._put(Manifest(new).ended(known.fate))  # it was edited while it was being deleted

    def _successor(self, known, manifest):
        if manifest.invalid:
            manifest.checks = known.checks if known and known.fate in (None, "lost") else []
        return manifest

    def _fate(self, body):
        namespace = body["metadata"].get("namespace", "")
        if is_orphan(body) and is_deleting(body) and not any(self._restricted(namespace)):
            return "orphaned"
        if is_deleting(self._api.crd(PLURALS[body["kind"]])):
            return "lost"
        return "terminated" if self._api.is_terminating(namespace) else "deleted"

    def _restricted(self, namespace):
        """Whether the namespace had limits, in each recent version of the connection."""
        connections = self._between("ClusterConnection", self._in_step_at, time.monotonic())
        return [limits(one.spec, namespace) is not None for version in connections for one in version]

    def _put(self, manifest):
        self.manifests[manifest.key] = manifest
        if manifest.fate == "lost" or (manifest.fate and manifest.key in self._orphans):
            self.doubtful.append(manifest)
        self._add_version(manifest.kind)

    def _add_version(self, kind):
        self._times[kind].append(time.monotonic())
        self._lists[kind].append([one for one in self.manifests.values() if one.kind == kind])

    def doubt_deletions(self, kind):
        """Once the CRD is gone, an object that someone deleted before looks like one that went with it."""
        self.doubtful += [one.ended("maybe lost") for one in self.manifests.values() if one.kind == kind and one.fate]

    def in_doubt(self):
        """As `doubtful`, without the orphans of a restricted tenant, which can have none."""
        return [one for one in self.doubtful if "lost" in one.fate or not all(self._restricted(one.namespace))]

    def give_up_lost(self):
        for manifest in [one for one in self.manifests.values() if one.fate == "lost"]:
            self._put(manifest.ended("deleted"))

    def end_namespace(self, namespace):
        """Once it has gone, nothing tells its objects from those that were deleted one by one."""
        for manifest in list(self.manifests.values()):
            if (manifest.fate, manifest.namespace) == ("terminated", namespace):
                self._put(manifest.ended("deleted"))

    def restore(self, bodies):
        """These are all the objects that a restore of etcd has left."""
        self.doubtful += [one.ended("maybe lost") for one in self.manifests.values()]
        deleted = {one.uid for one in self.manifests.values() if one.fate}
        self.deletions_undone |= deleted & {body["metadata"]["uid"] for body in bodies}
        self.manifests = {key_of(body): Manifest(body) for body in bodies}
        for body in filter(is_deleting, bodies):
            self._put(Manifest(body).ended(self._fate(body)))
        self._orphans.update(key_of(body) for body in bodies if is_orphan(body))
        for kind in PLURALS:
            self._add_version(kind)

    def forget(self, unfinished):
        """The broker is in step, so of the objects that have gone only those with these keys still matter."""
        self._in_step_at = time.monotonic()
        self.doubtful = [one for one in self.doubtful if one.key in unfinished]
        self._orphans = {key_of(body) for body in self._api.objects() if is_orphan(body)} | (self._orphans & unfinished)
        for manifest in list(self.manifests.values()):
            if manifest.fate and manifest.key not in unfinished and manifest.kind != "ClusterConnection":
                del self.manifests[manifest.key]
                self._add_version(manifest.kind)

    def latest(self):
        return _objects(versions[-1] for versions in self._lists.values())

    def mixes(self, start, end):
        """Each way to take, of every kind, a version that was in force between two moments. The real ones are first."""
        changes = {moment for times in self._times.values() for moment in times if start <= moment <= end}
        for moment in sorted(changes, reverse=True):
            yield _objects(self._between(kind, moment, moment)[-1] for kind in PLURALS)
        for versions in itertools.product(*(self._between(kind, start, end) for kind in PLURALS)):
            yield _objects(versions)

    def _between(self, kind, start, end):
        times = self._times[kind]
        return self._lists[kind][max(bisect.bisect_left(times, start) - 1, 0) : bisect.bisect_right(times, end)]


def _objects(versions):
    connections, *others = versions
    return Objects(connections[0] if connections else None, list(itertools.chain(*others)))
