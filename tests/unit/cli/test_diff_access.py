"""Who gains and who loses, as `gbac diff` reports it."""

from pathlib import Path

import pytest

from tests.listings import save_listing
from tests.manifests import (
    acl,
    allow,
    binding,
    deny,
    group_acl,
    kafka_connection,
    role,
    with_metadata,
)
from tests.unit.cli.files import write

GROUP = allow("app", type="group")


def test_diff_exits_1_on_any_change_and_its_gate_only_on_a_gain(gbac):
    wide, narrow = write("wide", group_acl("a", "g", allow("t-"))), write("narrow", group_acl("a", "g", allow("t-1")))
    moved = write("moved", role("r", allow("t-")), binding("b", "r", "Group:g"))
    assert gbac("diff", wide, narrow).out == '- Group:g loses Read, Describe on topic prefix "t-", except topic "t-1"\n'
    cases = [(wide, narrow), (wide, narrow, "--no-new-access"), (narrow, wide, "--no-new-access"), (wide, moved)]
    assert [gbac("diff", *case).status for case in cases] == [1, 0, 1, 0]


@pytest.mark.parametrize("connection", [[], [kafka_connection()]], ids=["redpanda", "kafka"])
def test_a_listing_does_not_hide_that_a_deny_is_dropped(gbac, connection):
    holder, bound = "Group:g" if connection else "RedpandaRole:r", binding("b", "r", "Group:g")
    old, new = write("old", *connection, role("r", deny("t")), bound), write("new", *connection, role("r"), bound)
    listed = [acl("Group:g", "t"), acl(holder, "t", permission="deny")]

    def gate(*more):
        return gbac("diff", old, new, "--no-new-access", "--state", save_listing(Path("s"), [*listed, *more])).status

    assert (gate(), gate(acl("User:*", "t", permission="deny"))) == (1, 0)


def test_diff_says_that_an_orphan_keeps_its_entries(gbac):
    orphan = with_metadata(group_acl("a", "g", GROUP), annotations={"gbac.dev/deletion-policy": "Orphan"})
    old, new = write("old", orphan), write("new", group_acl("b", "h"))
    assert ["stay in force" in gbac("diff", *sides).err for sides in ((old, new), (old, old))] == [True, False]


def test_diff_covers_every_connection_and_keeps_names_out_of_the_markup(gbac):
    old, new = write("old", group_acl("a", "g")), write("new", group_acl("a", "```@all", GROUP, connection="other"))
    assert gbac("diff", old, new, "-o", "markdown").out.split("\n")[2:] == [
        "````diff",
        '+ Group:```@all gains Read, Describe on group "app" (connection other)',
        "````",
        "",
    ]
