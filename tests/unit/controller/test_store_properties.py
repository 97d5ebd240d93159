"""The store, compared with the API server through random events."""

import asyncio
from random import Random

import pytest

from gbac.controller.kube.store import Store
from tests.manifests import group_acl, with_metadata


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
