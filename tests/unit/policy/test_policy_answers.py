"""Whole answers of `gbac.policy` on small policies: who has access, what nearly matched, and how a change reads."""

import pytest

from gbac.policy import analysis
from gbac.policy.access import Access
from gbac.policy.actions import ACTIONS, needs
from gbac.policy.analysis import Budget, Scope, TooComplex
from gbac.policy.endings import NEVER
from gbac.policy.entries import BrokerRole, Member, tally
from gbac.policy.evaluator import Identity, Policy, Request
from gbac.policy.explanation import explain
from gbac.policy.hosts import address_in, host_classes
from gbac.policy.index import covering
from gbac.policy.near_misses import near_misses
from gbac.policy.overlap import overlap
from gbac.policy.scopes import TOPIC_CHARACTERS, narrower, outermost, witness
from gbac.policy.who_can import Survey, alone, who_can
from tests.manifests import acl
from tests.unit.policy.test_analysis import lines
from tests.universe import policy

READ = Request(Identity("", ("eng",)), "Read", "topic", "t")
HOST, OTHER_HOST = "127.0.0.1", "127.0.0.2"


def denying(*words, **more):
    return acl(*words, permission="deny", **more)


@pytest.mark.parametrize(
    ("action", "more", "asked"),
    [
        ("delete-topic", ("app", "x", ["in"]), ["Delete topic t", "Describe topic t"]),
        ("create-topic", (None, None, []), ["Create cluster kafka-cluster", "Create topic t"]),
        ("consume", ("app", None, []), ["Read topic t", "Describe topic t", "Read group app", "Describe group app"]),
        (
            "produce",
            (None, "x", ["t"]),
            [
                "Write topic t",
                "Describe topic t",
                "Write transactionalId x",
                "Describe transactionalId x",
                "Read topic t",
            ],
        ),
    ],
)
def test_what_the_broker_checks_for_an_action(action, more, asked):
    found = needs(ACTIONS[action], READ._replace(operation=ACTIONS[action].operation), *more)
    assert [" ".join(request[1:4]) for need in found for request in need] == asked


def consumers(*entries, name="t", host="", ends=None):
    """Who can consume with the consumer group `app`."""
    scope = Scope("topic", "prefixed" if name.endswith("-") else "literal", name)
    asked = needs(ACTIONS["consume"], READ._replace(name=name, host=host), "app", None, [])
    return Survey(policy(entries), asked, scope, ends or {}).rows()


def in_app(principal, **more):
    return acl(principal, "app", type="group", **more)


@pytest.mark.parametrize(
    ("entries", "host", "rows"),
    [
        ([acl("Group:g", "t"), in_app("Group:g", host=HOST)], "", [("allowed", "Group:g", HOST)]),
        ([acl("Group:g", "t"), in_app("User:*", host=HOST)], "", [("allowed", "Group:g", HOST)]),
        ([acl("Group:g", "t"), in_app("Group:g", host=HOST)], HOST, [("allowed", "Group:g", HOST)]),
        ([acl("Group:g", "t"), in_app("Group:g", host=HOST)], OTHER_HOST, [("incomplete", "Group:g", OTHER_HOST)]),
        ([acl("Group:g", "t", host=HOST), in_app("Group:g")], OTHER_HOST, []),
        ([acl("Group:g", "t", host=HOST), in_app("Group:g", host=OTHER_HOST)], "", [("incomplete", "Group:g", HOST)]),
        (
            [acl("Group:g", "t"), in_app("Group:g", host=HOST), denying("Group:g", "t", host=HOST)],
            "",
            [("denied", "Group:g", HOST), ("incomplete", "Group:g", "*")],
        ),
        ([acl("User:*", "t"), in_app("User:*"), in_app("Group:g")], "", [("allowed", "User:*", "*")]),
        (
            [acl("User:*", "t"), in_app("User:*", host=HOST), in_app("Group:g")],
            "",
            [("allowed", "Group:g", "*"), ("allowed", "User:*", HOST)],
        ),
        (
            [acl("User:*", "t"), in_app("Group:g"), in_app("Group:g", permission="deny")],
            "",
            [("denied", "Group:g", "*"), ("incomplete", "User:*", "*")],
        ),
        ([acl("Group:*", "t"), acl("RedpandaRole:r", "t"), Member("RedpandaRole:r", "User:*")], "", []),
    ],
)
def test_an_action_is_allowed_only_from_where_all_of_its_parts_are(entries, host, rows):
    assert [(row.access, row.principal, row.host) for row in consumers(*entries, host=host)] == rows


def test_a_row_names_what_denies_take_away_and_what_is_missing():
    fences = denying("Group:g", "t-a-"), denying("Group:g", "t-a-1"), denying("User:*", "t-b")
    rows = consumers(acl("Group:g", "t-"), acl("Group:g", "t-a-2"), *fences, name="t-")
    by_name = {row.names.name: row for row in rows if row.access != "denied"}
    wide, narrow = by_name["t-"], by_name["t-a-2"]
    assert (wide.access, [scope.name for scope in wide.apart_from], wide.deny) == ("incomplete", ["t-a-", "t-b"], None)
    assert [request[1:4] for request in wide.missing][:1] == [("Read", "group", "app")]
    assert (narrow.access, narrow.deny.acl, narrow.host) == ("overridden", fences[0], "*")


@pytest.mark.parametrize(("topic", "group", "end"), [(5, 7, 5), (7, 5, 5), (NEVER, NEVER, NEVER)])
def test_a_row_ends_with_the_first_part_of_the_action(topic, group, end):
    ends = {acl("Group:g", "t"): topic, in_app("Group:g"): group, denying("Group:h", "t"): 9}
    assert [(row.access, row.end) for row in consumers(*ends, ends=ends)] == [("allowed", end), ("denied", 9)]


def test_the_access_of_a_principal_has_a_verdict_for_each_host_that_differs():
    entries = [acl("RedpandaRole:r", "t-", "Describe"), Member("RedpandaRole:r", "Group:g"), acl("Group:*", "t")]
    entries += [denying("Group:g", "t-1", "Describe", host=HOST), acl("Group:g", "t-1", "Describe", host=OTHER_HOST)]
    access = Access(policy(entries, ["root"]))
    assert access.principals == ["Group:g", "User:root"]
    everywhere = ("Describe", "*", True, "allow", (entries[0], "test"))
    assert access.cells("Group:g") == [
        (("topic", "literal", "t-1"), (everywhere, ("Describe", HOST, False, "deny", (entries[3], "test")))),
        (("topic", "prefixed", "t-"), (everywhere,)),
    ]
    assert {one[1:] for cell in access.cells("User:root") for one in cell.verdicts} == {("*", True, "superuser", None)}


@pytest.mark.parametrize(
    ("named", "held", "how"),
    [
        ("Group:Eng", "eng", "they differ in letter case"),
        ("Group:/eng", "eng", "they differ by a leading slash"),
        ("Group:eng", "/eng", "they differ by a leading slash"),
        ("Group:/Xeng", "xeng", "they differ by a leading slash and in letter case"),
        ("Group:Group:eng", "eng", "write the name without Group:"),
        ("Group:eng", "User:eng", "write the name without Group:"),
        ("Group:a:B", "a:b", "they differ in letter case"),
        ("Group:\uff45ng", "eng", "they differ in spaces or Unicode form"),
        (
            "Group:engX",
            "/org/engX/",
            "their paths differ, and the nested group behavior suffix keeps only what follows the last slash",
        ),
    ],
)
def test_a_near_miss_names_both_principals_and_how_they_differ(named, held, how):
    (miss,) = near_misses(policy([acl(named, "t")]), READ._replace(who=Identity("", (held,))), "allow")
    assert miss.differences == (f'it names "{named}", but this is "Group:{held}" ({how})',)


def test_the_closest_five_near_misses_come_first_and_three_slips_are_too_many():
    others = [acl("Group:eng", "t", operation) for operation in ("Alter", "Create", "Delete", "Write")]
    two, one = acl("Group:Eng", "T"), acl("Group:eng", "t", host=HOST)
    unrelated = acl("Group:Eng", "T", host=HOST), acl("Group:eng", "T", type="group"), denying("Group:eng", "T")
    found = near_misses(policy([*others, two, one, *unrelated]), READ._replace(host=OTHER_HOST), "allow")
    assert [miss.match.acl for miss in found] == [one, two, *others[:3]]
    assert found[0].differences == (f"it applies only from the host {HOST}, not from {OTHER_HOST}",)
    assert str(found[1]) == (
        'allow Group:Eng Read on topic "T" (test): it names "Group:Eng", but this is "Group:eng" '
        '(they differ in letter case); and "T" differs from "t" in letter case'
    )
    assert not near_misses(policy([denying("Group:eng", "t", "Write")]), READ, "deny")


def test_an_explanation_stops_at_the_first_alternative_that_is_allowed_and_goes_on_to_the_next_need():
    first, second, third = (READ._replace(name=name) for name in "tuv")
    entries = [acl("Group:eng", "t"), denying("Group:Eng", "t"), acl("Group:eng", "V")]
    allowed, refused = explain(policy(entries), [(first, second), (third,)]).checks
    assert (allowed.request, allowed.overridden, allowed.denies) == (first, [], [])
    assert [miss.match.acl for check in (allowed, refused) for miss in check.near_misses] == entries[1:]


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ([], [acl("User:*", "*")], ["everyone gains Read, Describe on every topic"]),
        (
            [acl("User:u", "t", "Describe", host=host) for host in (HOST, OTHER_HOST)],
            [],
            [f'User:u loses Describe on topic "t", from {HOST} and {OTHER_HOST}'],
        ),
        (
            [],
            [acl("User:u", "t", "Create"), *(denying("User:u", "t", "All", host=host) for host in (HOST, OTHER_HOST))],
            [f'User:u gains Create on topic "t", but not from {HOST} or {OTHER_HOST}'],
        ),
        (
            [],
            [acl("User:u", "t-", "Create"), *(denying("User:u", f"t-{number}", "All") for number in range(4))],
            ['User:u gains Create on topic prefix "t-", except topic "t-0", topic "t-1", topic "t-2" and topic "t-3"'],
        ),
        (
            [
                *(allows := [acl(f"Group:{number}", "t", "Create") for number in range(5)]),
                denying("User:u", "t", "All"),
            ],
            allows,
            ['User:u (if also Group:0, Group:1, Group:2 or 2 more) gains Create on topic "t"'],
        ),
    ],
)
def test_how_a_change_reads(old, new, told):
    assert lines(set(old), set(new)) == told


@pytest.mark.parametrize(
    ("scope", "used", "name"),
    [
        (("topic", "literal", "no spaces"), [], None),
        (("topic", "prefixed", "."), [], ".x"),
        (("topic", "prefixed", "t" * 249), [], "t" * 249),
        (("topic", "prefixed", "t" * 249), [("literal", "t" * 249)], None),
        (("topic", "prefixed", "t"), [("literal", "tx"), ("prefixed", "t0")], "t1"),
        (("group", "prefixed", "g"), [("literal", "gx"), ("prefixed", "g0")], "g1"),
        (("subject", "prefixed", ":.c"), [("prefixed", ":.cx:"), ("prefixed", ":.c0")], ":.c1:"),
        (("subject", "prefixed", ":.c"), [("literal", ":.cx:")], ":.c0:"),
        (("cluster", "literal", "kafka-cluster"), [], "kafka-cluster"),
        (("cluster", "literal", "other"), [], None),
    ],
)
def test_an_example_is_a_name_that_can_exist_and_that_no_narrower_rule_has(scope, used, name):
    entries = [acl("Group:g", name, type=scope[0])._replace(pattern=pattern) for pattern, name in used]
    assert witness(Scope(*scope), [policy(entries)]) == name


@pytest.mark.parametrize(("kind", "name"), [("group", "g\u4e00"), ("topic", "gxx")])
def test_an_example_is_found_though_every_usual_character_is_taken(kind, name):
    entries = [acl("Group:g", f"g{last}", type=kind) for last in TOPIC_CHARACTERS if kind == "topic" or last != "."]
    assert witness(Scope(kind, "prefixed", "g"), [policy(entries)]) == name


@pytest.mark.parametrize(("prefix", "name"), [("", ".x"), (".", "..x")])
def test_an_example_may_begin_with_dots_but_is_never_dots_alone(prefix, name):
    taken = [acl("Group:g", prefix + last)._replace(pattern="prefixed") for last in TOPIC_CHARACTERS if last != "."]
    assert witness(Scope("topic", "prefixed", prefix), [policy(taken)]) == name


@pytest.mark.parametrize(
    ("scope", "name"),
    [
        (("group", "literal", "a b"), "a b"),
        (("group", "prefixed", ":.:"), ":.:x"),
        (("subject", "literal", ":.:s"), None),
        (("subject", "prefixed", ":.:"), None),
    ],
)
def test_no_example_is_a_subject_that_the_broker_would_spell_otherwise(scope, name):
    assert witness(Scope(*scope), []) == name


@pytest.mark.parametrize(
    ("written", "checked"),
    [
        (("subject", "literal", ":.:s"), ("literal", "s")),
        (("subject", "prefixed", ":.:s"), ("prefixed", "s")),
        (("subject", "literal", "*"), ("prefixed", "")),
        (("group", "literal", ":.:s"), ("literal", ":.:s")),
        (("group", "literal", "*"), ("prefixed", "")),
    ],
)
def test_only_a_subject_is_checked_under_another_name_than_is_asked_for(written, checked):
    assert Scope.asked(*written)[1:] == checked


def test_a_name_lies_within_the_prefix_of_the_same_spelling_and_has_nothing_within_it():
    name, prefix = (Scope("topic", pattern, "t") for pattern in ("literal", "prefixed"))
    assert list(outermost([name, prefix])) == [prefix]
    assert narrower(name, [policy([acl("Group:g", "t-")])]) == []


def test_a_name_with_a_leading_slash_keeps_its_first_letter_in_a_near_miss():
    (miss,) = near_misses(policy([acl("Group:Xeng", "t")]), READ._replace(who=Identity("", ("/Xeng",))), "allow")
    assert miss.differences[0].endswith("(they differ by a leading slash)")


def test_a_host_that_is_no_range_lies_in_no_other_and_is_its_own_example():
    classes = host_classes(["10.0.0.0/8", "(odd)", "broker/1"])
    assert classes == {"": None, "(odd)": "", "10.0.0.0/8": "", "broker/1": ""}
    assert address_in("broker/1", classes) == "broker/1" and address_in(HOST, [HOST]) == HOST


def test_a_transaction_is_written_to_even_by_a_consumer():
    assert needs(ACTIONS["consume"], READ, None, "x", [])[2][0][1:4] == ("Write", "transactionalId", "x")


def test_the_access_of_a_principal_says_nothing_of_a_host_that_changes_nothing():
    entries = [acl("Group:g", "t", "Create", host=host) for host in ("*", "(odd)", HOST)]
    (cell,) = Access(policy(entries)).cells("Group:g")
    assert [verdict.host for verdict in cell.verdicts] == ["*"]


@pytest.mark.parametrize(
    ("entries", "name", "slips"),
    [
        ([acl("Group:eng", "T-")], "t-1", ['"T-" differs from "t-1" in letter case']),
        ([acl("Group:eng", ":.:t")], "t", []),
        ([acl("Group:/engX", "t")], "t", []),
        (
            [acl("RedpandaRole:r", "t", "Write"), *(Member("RedpandaRole:r", f"Group:{one}") for one in ("a", "eng"))],
            "t",
            ["it is for Write, not Read"],
        ),
    ],
)
def test_what_counts_as_a_near_miss(entries, name, slips):
    assert [miss.differences[0] for miss in near_misses(policy(entries), READ._replace(name=name), "allow")] == slips


def test_groups_that_differ_before_a_colon_are_not_alike():
    assert not near_misses(policy([acl("Group:sales:eng", "t")]), READ, "allow")


def test_near_misses_are_not_listed_where_they_would_change_nothing():
    slips = [acl("Group:Eng", "t"), denying("Group:Eng", "t")]
    beaten = policy([*slips, acl("Group:eng", "t"), denying("Group:eng", "t")])
    for rules, request in ((beaten, READ), (policy(slips, ["root"]), READ._replace(who=Identity("root", ("eng",))))):
        assert explain(rules, [(request,)]).checks[0].near_misses == []


def test_a_row_lacks_no_describe_that_the_missing_allow_would_imply():
    (row,) = consumers(acl("Group:g", "t"))
    assert [request[1:4] for request in row.missing] == [("Read", "group", "app")]


def test_an_allow_for_names_that_cannot_exist_has_no_row():
    assert consumers(acl("Group:g", "t-no spaces"), name="t-") == []


@pytest.mark.parametrize(
    ("other", "row"), [("10.0.0.1", ("allowed", "10.0.0.1")), (HOST, ("incomplete", "10.0.0.0/8"))]
)
def test_an_allow_from_a_range_is_completed_only_from_within_it(other, row):
    rows = consumers(
        acl("Group:g", "t", host="10.0.0.0/8"), in_app("Group:g", host=other), acl("User:*", "t", host=HOST)
    )
    assert [(one.access, one.host) for one in rows if one.match.path == ("Group:g",)] == [row]


def test_a_budget_can_be_spent_to_the_last_step():
    budget = Budget(2)
    budget.spend(analysis.BUDGET)
    budget.spend(analysis.BUDGET)
    with pytest.raises(TooComplex, match="4,000,000 steps; narrow"):
        budget.spend(1)


def test_a_user_without_a_name_is_no_superuser():
    assert Policy(superusers=[""]).decide(READ).basis == "default"


def test_entries_are_counted_by_kind():
    entries = [acl("Group:g", "t"), acl("Group:g", "u"), BrokerRole("r"), Member("r", "Group:g")]
    assert [tally(entries), tally(entries[2:3]), tally([])] == [
        "2 ACLs and 1 role and 1 role member",
        "1 role",
        "nothing",
    ]


def test_who_can_sorts_by_principal_and_pairs_each_beaten_allow_with_its_deny():
    beaten, fence, direct = acl("Group:c", "t"), denying("Group:c", "t"), acl("Group:a", "t")
    of_role = acl("RedpandaRole:r", "*")
    entries = [beaten, fence, direct, of_role, *(Member("RedpandaRole:r", f"Group:{name}") for name in "ab")]
    allowed, overridden, denies = who_can(policy(entries), READ)
    assert [(match.path[0], match.acl) for match in allowed] == [
        ("Group:a", direct),
        ("Group:a", of_role),
        ("Group:b", of_role),
    ]
    assert ([(one.acl, other.acl) for one, other in overridden], [one.acl for one in denies]) == (
        [(beaten, fence)],
        [fence],
    )
    rows = consumers(acl("Group:a", "t"), denying("Group:b", "t"))
    assert [(row.principal, row.access) for row in rows] == [("Group:a", "incomplete"), ("Group:b", "denied")]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (acl("User:u", "kafka-cluster", "Alter", type="cluster"), "allow User:u Alter on the cluster"),
        (acl("User:u", "t-", host=HOST), f'allow User:u Read on topic prefix "t-" from {HOST}'),
        (Identity(), "a user in no group"),
        (Identity("u", ("a", "b")), 'user "u" in "a", "b"'),
        (READ, 'Read on topic "t" for a user in "eng"'),
        (BrokerRole("RedpandaRole:r"), "role RedpandaRole:r"),
    ],
)
def test_how_a_value_reads(value, text):
    assert str(value) == text


@pytest.mark.parametrize("pattern", [("literal", "*"), ("prefixed", "kafka"), ("literal", "kafka-cluster")])
def test_every_pattern_that_matches_the_cluster_is_the_cluster(pattern):
    assert Scope.of("cluster", *pattern) == ("cluster", "literal", "kafka-cluster")


@pytest.mark.parametrize(
    ("host", "others", "address"),
    [
        ("", [], HOST),
        ("", [OTHER_HOST, HOST], "127.0.0.3"),
        ("10.0.0.0/24", ["10.0.0.0/8"], "10.0.0.1"),
        ("10.0.0.0/31", ["10.0.0.1"], "10.0.0.0"),
        ("::/0", [], "0:0:0:0:0:0:0:1"),
    ],
)
def test_an_example_has_the_first_address_that_no_narrower_rule_has(host, others, address):
    assert address_in(host, others) == address


def test_a_principal_alone_has_nothing_else():
    assert list(map(alone, ["User:*", "User:u", "Group:g"])) == [Identity(), Identity("u"), Identity("", ("g",))]


def test_the_names_under_a_prefix_leave_out_those_whose_rules_are_about_other_operations():
    rules = policy([acl("Group:g", "t-1"), acl("Group:g", "t-2", "Write"), denying("Group:g", "t-3")])
    asked = {"Write": ["t-2"], "Describe": ["t-1", "t-2"], "All": ["t-1", "t-2", "t-3"]}
    assert {one: rules.names_under("topic", "literal", "t-", covering([one])) for one in asked} == asked


@pytest.mark.parametrize(("other", "meets"), [("User:v", False), ("User:u", True), ("User:*", True), ("Group:g", True)])
def test_only_the_rules_of_two_named_users_never_meet(other, meets):
    assert overlap(acl("User:u", "t"), acl(other, "t")) == meets


def test_a_snapshot_keeps_its_rules_on_a_name_that_many_have():
    entries = {acl(f"Group:{number}", "t") for number in range(20)}
    original = policy(entries)
    snapshot = original.changed([], [])
    original.remove(min(entries), "test")
    assert {entry for entry, _ in snapshot.entries()} == entries


def test_a_row_ends_with_the_right_to_describe_where_the_operation_does_not_imply_it():
    describes = acl("Group:g", "t", "Describe")
    asked = [(READ._replace(operation="AlterConfigs"),), (READ._replace(operation="Describe"),)]
    held = policy([acl("Group:g", "t", "AlterConfigs"), describes])
    assert [row.end for row in Survey(held, asked, Scope("topic", "literal", "t"), {describes: 5}).rows()] == [5]
