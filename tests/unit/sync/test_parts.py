"""The mappings that are cut into parts, compared with plain dictionaries, and the memo."""

from random import Random

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.resources.objects import Key
from gbac.sync.parts import ByEntry, ByObject, Memo, with_owners
from tests.manifests import acl

# There are more principals and names than parts, so some share one.
ENTRIES = [acl(f"Group:{number}", topic) for number in range(300) for topic in "tu"]
KEYS = [Key(kind, "default", str(number)) for number in range(300) for kind in ("GroupACL", "Role")]
tables = pytest.mark.parametrize(("empty", "keys"), [(ByEntry(), ENTRIES), (ByObject(), KEYS)])


def versions(empty, keys):
    """One table after another, each with a dictionary that has had the same changes."""
    random, table, plain = Random(0), empty, {}
    for _ in range(40):
        changes = {key: random.choice([None, 0, 1]) for key in random.sample(keys, random.choice([1, 3, 200]))}
        table = table.changed(changes)
        plain = {key: value for key, value in (plain | changes).items() if value is not None}
        yield table, plain


@tables
def test_each_version_equals_a_dictionary_whatever_was_made_from_it_later(empty, keys):
    for table, plain in list(versions(empty, keys)):
        assert (dict(table), len(table), bool(table)) == (plain, len(plain), bool(plain))
        for key in keys[::7]:
            assert (key in table, table.get(key), table.get(key, 9)) == (
                key in plain,
                plain.get(key),
                plain.get(key, 9),
            )


@tables
def test_the_differences_of_any_two_versions_are_each_named_once(empty, keys):
    random, made = Random(1), list(versions(empty, keys))
    for _ in range(40):
        (one, ours), (other, theirs) = random.choices(made, k=2)
        assert sorted(one.differences(other)) == sorted(key for key in keys if ours.get(key) != theirs.get(key))


@tables
def test_a_change_shares_every_other_part_and_no_change_shares_all(empty, keys):
    full = empty.changed(dict.fromkeys(keys, 1))
    changed = full.changed({keys[0]: 1, keys[5]: 2})
    assert sum(part is not full.part(number) for number, part in changed.parts.items()) == 1
    assert full.changed({keys[0]: 1}) is full and empty.changed({keys[0]: None}) is empty
    assert not full.changed(dict.fromkeys(keys))


def test_a_role_is_found_with_its_rules_and_members_and_with_nothing_else_of_its_part():
    own = {BrokerRole("RedpandaRole:r"), Member("RedpandaRole:r", "Group:1"), acl("RedpandaRole:r", "t")}
    table = ByEntry().changed(dict.fromkeys([*own, *(acl(f"Group:{number}", "t") for number in range(3000))], True))
    assert set(table.of_principal("RedpandaRole:r")) == own


def test_each_entry_has_its_owners_in_order_and_one_with_none_is_left_out():
    random, table, owned = Random(0), ByEntry(), {key: set() for key in KEYS[:4]}
    for _ in range(100):
        new = {key: set(random.sample(ENTRIES[:6], random.randint(0, 4))) for key in random.sample(KEYS[:4], 2)}
        added = {key: entries - owned[key] for key, entries in new.items()}
        removed = {key: owned[key] - entries for key, entries in new.items()}
        table, owned = with_owners(table, added, removed), owned | new
        expected = {entry: tuple(sorted(key for key in owned if entry in owned[key])) for entry in ENTRIES[:6]}
        assert dict(table) == {entry: owners for entry, owners in expected.items() if owners}


def test_the_memo_works_again_only_for_new_arguments_in_the_same_slot_of_the_same_function():
    memo, calls = Memo(), []

    def double(number):
        calls.append(number)
        return 2 * number

    results = [memo.call(slot, double, number) for slot, number in zip("abaab", (1, 2, 1, 3, 2), strict=True)]
    assert (results, calls) == ([2, 4, 2, 6, 4], [1, 2, 3])
    assert memo.call("a", str, 3) == "3"
