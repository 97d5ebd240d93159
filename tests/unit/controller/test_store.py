import asyncio

from gbac.controller.kube.store import Store
from tests.manifests import group_acl, with_metadata


def body(name, version):
    return with_metadata(group_acl(name, "g"), uid=name, resourceVersion=str(version), generation=version)


def relist(store, version, *items, meanwhile=lambda: None, unlisted=(), how=None):
    class Api:
        async def find(self, path):
            return next((one for one in unlisted if path.endswith(f"/{one['metadata']['name']}")), None)

        async def pages(self, path):
            if ours := path.endswith("groupacls"):
                meanwhile()
            yield {"metadata": {"resourceVersion": str(version)}, "items": items if ours else []}

    asyncio.run((how or store.relist)(Api()))


def versions(store):
    return {key.name: stored.version for key, stored in store.objects.items()}


def test_a_list_removes_what_the_watch_missed_and_a_stale_event_does_not_revive_it():
    store = Store(lambda *_: None)
    relist(store, 5, body("a", 1), body("b", 2))
    relist(store, 9, body("b", 2))
    store.note(body("a", 7))
    assert versions(store) == {"b": 2}


def test_a_slow_list_does_not_undo_newer_events():
    store = Store(lambda *_: None)
    relist(store, 5, body("edited", 1), body("deleted", 2))

    def meanwhile():
        store.note(body("edited", 11))
        store.note(body("deleted", 12), deleted=True)
        store.note(body("created", 13))

    relist(store, 10, body("edited", 1), body("deleted", 2), meanwhile=meanwhile)
    assert versions(store) == {"edited": 11, "created": 13}


def test_a_restored_etcd_wins_over_what_was_known():
    store = Store(lambda *_: None)
    relist(store, 50, body("a", 40), body("b", 41))
    relist(store, 10, body("a", 3))
    assert versions(store) == {"a": 3}


def test_after_a_restore_a_known_version_can_have_other_content():
    store = Store(lambda *_: None)
    relist(store, 50, body("a", 7))
    other = body("a", 7) | {"spec": group_acl("a", "other")["spec"]}
    relist(store, 10, other)
    assert [stored.resource.spec.group for stored in store.objects.values()] == ["other"]


def test_an_object_that_a_list_leaves_out_by_fault_stays():
    store = Store(lambda *_: None)
    relist(store, 5, body("exists", 1), body("deleted", 2))
    relist(store, 9, unlisted=[body("exists", 1)])
    assert versions(store) == {"exists": 1}


def test_a_watch_that_starts_again_is_followed_by_a_list():
    store = Store(lambda *_: None)
    relist(store, 5, body("a", 1), body("forced-off", 2))
    for expected in ({"a": 1, "forced-off": 2}, {"a": 1}):
        store.hear(None, body("a", 1))
        relist(store, 9, body("a", 1), how=store.catch_up)
        assert versions(store) == expected
