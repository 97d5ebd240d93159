"""`gbac plan` against an rpk listing."""

import json
import re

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
)
from tests.unit.cli.files import save, state


def test_a_plan_orders_the_writes_and_shows_the_adopted_the_foreign_and_the_held(gbac):
    files = save(
        kafka_connection(),
        role("r", allow("shop-"), deny("shop-keys"), allow("old")),
        binding("b", "r", "Group:g"),
        group_acl("temps", "temps", allow("pii-")),
        assertion("a", check("no-pii", {"anyMemberOf": "temps"}, "pii-", "denied")),
    )
    done = gbac("plan", *files, *state(acl("Group:g", "old"), acl("User:u", "t")))
    lines = [re.sub(r" \(.*", "", line).strip() for line in done.out.splitlines() if line]
    assert (done.status, "first start" in done.err) == (1, True)
    assert 'as it would break check "no-pii"' in lines.pop(-2)
    assert lines[1::2] == [
        '? allow User:u Read on topic "t"',
        '= allow Group:g Read on topic "old"',
        '+ deny Group:g Read on topic "shop-keys"',
        '+ allow Group:g Read on topic prefix "shop-"',
        '! allow Group:temps Read on topic prefix "pii-"',
    ]
    assert lines[-1] == "Would create 2 ACLs, and delete nothing; 1 held back, 1 to adopt, 1 unmanaged."


def test_plan_fails_on_an_unmanaged_acl_only_if_told_to(gbac):
    files, declared = save(group_acl("g", "g", allow("t"))), acl("Group:g", "t")
    assert gbac("plan", *files, *state(declared), "--fail-on-unmanaged").status == 0
    listing = state(declared, acl("User:u", "*", "All"))
    assert gbac("plan", *files, *listing).status == 0
    for output in ("text", "json"):
        done = gbac("plan", *files, *listing, "--fail-on-unmanaged", "-o", output)
        assert (done.status, "User:u" in done.out) == (1, True)


def test_a_plan_shows_what_prune_would_revoke_without_its_wait_and_what_it_holds(gbac):
    def plan(*flags, **prune):
        connection = kafka_connection(mode="Observe", prune={"principals": ["Group:*"], **prune})
        listing = state(acl("Group:g", "t"), acl("Group:g", "old"), acl("Group:h", "t"), acl("User:u", "t"))
        return gbac("plan", *save(connection, group_acl("g", "g", allow("t"))), *listing, *flags)

    done = plan()
    assert (done.status, "deletes only what prune covers" in done.err) == (1, True)
    assert '  - allow Group:g Read on topic "old" (prune)\n  - allow Group:h Read on topic "t" (prune)' in done.out
    assert done.out.endswith("and delete 2 ACLs; 0 held back, 1 to adopt, 1 unmanaged.\n")
    held = plan("-o", "json", limit=1)
    rows = [(row["reason"], row["prune"]) for row in json.loads(held.out)["held"]]
    assert (held.status, rows) == (1, [("PruneHeld", True)] * 2)
