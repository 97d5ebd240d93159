"""What `gbac create` prints can be applied as it is, and it says what would stop it."""

import json
import shlex

import pytest
import yaml

from gbac.resources.objects import Resource
from tests.manifests import (
    allow,
    assertion,
    check,
    deny,
    group_acl,
    kafka_connection,
    user_acl,
    with_metadata,
)
from tests.unit.cli.creating import PLATFORM, SHOP, TENANTS, by_namespace, summary

NOW, IN_FOUR_HOURS = "2990-01-01T00:00:00Z", "2990-01-01T04:00:00Z"
WORKER = "connect-worker --group-id g --config-topic c --offset-topic o --status-topic s"
WORKER_GETS = "Read group g; Create,Read,Write topic c; Create,Read,Write topic o; Create,Read,Write topic s"
STREAMS = "streams --application-id a --reads in --writes out"
STREAMS_GETS = "Read topic in; Write topic out; Read group a; Create,Delete,Read,Write topic a-*"


@pytest.mark.parametrize(
    ("command", "gets"),
    [
        ("consumer --reads t --reads u.* --reads t --consumer-group g", "Read topic t; Read topic u.*; Read group g"),
        ("producer --writes t", "Write topic t"),
        ("producer --writes t --transactional-id x-*", "Write topic t; Write transactionalId x-*"),
        (STREAMS, STREAMS_GETS),
        (f"{STREAMS} --exactly-once", f"{STREAMS_GETS}; Write transactionalId a-*"),
        (WORKER, WORKER_GETS),
        (f"{WORKER} --exactly-once", f"{WORKER_GETS}; Write transactionalId connect-cluster-g"),
        ("sink --connector c --reads t", "Read topic t; Read group connect-c"),
        ("source --connector c --writes t", "Write topic t"),
        (
            "source --connector c --writes t --exactly-once --group-id g --offset-topic o",
            "Write topic t; Write transactionalId g-c-*; Create,Read,Write topic o",
        ),
        ("viewer --topic * --consumer-group g", "Describe,DescribeConfigs topic *; Describe group g"),
        ("topic-admin --topic t.*", "Alter,AlterConfigs,Create,Delete topic t.*"),
        ("consumer --reads t --schemas", "Read topic t; Read subject t-key; Read subject t-value"),
        ("producer --writes t.* --schemas", "Write topic t.*; Read,Write subject t.*"),
        (
            "streams --application-id a --reads in.* --schemas",
            "Read topic in.*; Read subject in.*; Read group a; "
            "Create,Delete,Read,Write topic a-*; Read,Write subject a-*",
        ),
    ],
)
def test_each_client_gets_its_rules_and_each_rule_a_comment(create, command, gets):
    done = create(f"{command} --user u")
    assert (done.status, by_namespace(done)) == (0, {None: gets})
    assert done.out.count("\n  # ") == len(done.objects[0]["spec"]["acls"])
    assert Resource.parse(done.objects[0]).faults == ()


@pytest.mark.parametrize(
    ("command", "action"),
    [
        ("consumer --reads t --consumer-group g", "consume t --consumer-group g"),
        ("producer --writes t --transactional-id x", "produce t --transactional-id x"),
        ("producer --writes t --schemas", "register-schema t-value"),
        ("topic-admin --topic t", "delete-topic t"),
        ("topic-admin --topic t", "create-topic t"),
    ],
)
def test_can_i_allows_what_the_manifest_is_for(create, ask, command, action):
    assert ask(create(f"{command} --group g").objects, "can-i", *action.split(), "--group", "g").status == 0


@pytest.mark.parametrize("name", ["no", "1e3", "CN=Zoë Ek, O=Acme", "a #b", "  - x", "a\u2028  - b", "'\"", "x " * 400])
def test_names_and_reasons_stay_text(create, name):
    words = shlex.join(["--group", name, "--consumer-group", name, "--reason", f"{name}\n  - c: d"])
    [body] = create(f"consumer --reads t {words}").objects
    assert (body["spec"]["group"], body["spec"]["acls"][1]["resource"]["name"]) == (name, name)
    assert body["metadata"]["annotations"] == {"gbac.dev/reason": f"{name}\n  - c: d"}


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("consumer --reads t", "exactly one of --user"),
        ("consumer --reads t --user u --role", "exactly one of --user"),
        ("consumer --user u", "consumer needs --reads"),
        ("consumer --user u --reads t --writes t", "--writes does not go with consumer"),
        ("consumer --user u --reads 'a,b'", '--reads: "a,b": the broker refuses'),
        ("consumer --user u --reads 'a*b'", "a * can only end a name"),
        ("consumer --user u --reads t --consumer-group ''", "--consumer-group"),
        ("consumer --user '' --reads t", "--user: is empty"),
        ("consumer --user * --reads t", "name one"),
        ("consumer --user u --reads t -n Shop", "--namespace: write a-z"),
        ("consumer --user u --reads t --for 4", "no length of time"),
        ("consumer --user u --reads t --for 0h", "no length of time"),
        ("consumer --user u --reads t --all-connections", "goes with lockout"),
        ("consumer --role --reads t --for 4h", "a Role cannot expire"),
        ("consumer --role --reads t --with-check", "not a Role"),
        ("streams --user u --reads t --application-id a*", "has a *"),
        ("source --user u --writes t --exactly-once", "needs --connector, --group-id, --offset-topic"),
        ("lockout --user u --for 4h", "until you delete it"),
        ("lockout --user u --reads t", "until you delete it"),
        ("lockout --user User:u", "write the name alone"),
        ("consumer --group Group:g --reads t", "write the name alone"),
        ("lockout --role", "until you delete it"),
        ("lockout --user u --reason ' '", "--reason: is empty"),
        ("lockout --user u --all-connections", "no kubeconfig"),
        ("lockout --user u --context gone", "no kubeconfig"),
    ],
)
def test_bad_input_names_the_option_and_prints_no_manifest(create, command, said):
    done = create(command)
    assert (done.status, done.out, said in done.err) == (2, "", True), done.err


def test_each_namespace_gets_the_rules_on_what_it_owns(create, ask):
    done = create("consumer --user u --reads shop.a --reads ads.a --consumer-group shop.app --with-check", TENANTS)
    grants = {body["metadata"]["namespace"]: summary(body) for body in done.objects if body["kind"] == "UserACL"}
    assert grants == {"shop": "Read topic shop.a; Read group shop.app", "ads": "Read topic ads.a"}
    assert (done.status, done.err, ask([TENANTS, *done.objects], "check", "--strict").status) == (0, "", 0)


def test_can_i_splits_its_advice_in_the_same_way(ask):
    answer = ask([TENANTS], "can-i", "consume", "ads.a", "--consumer-group", "shop.app", "--user", "u").answer
    assert [body["metadata"]["namespace"] for body in yaml.safe_load_all(answer["grant"])] == ["ads", "shop"]


def test_it_says_which_need_no_tenant_may_grant(create):
    done = create("sink --user u --reads shop.a --connector c", TENANTS)
    assert (done.status, by_namespace(done)) == (0, {"shop": "Read topic shop.a", "platform": "Read group connect-c"})
    assert 'unrestricted namespace platform: Read on group "connect-c"' in done.err
    done = create("sink --user u --reads shop.a --connector c", kafka_connection(tenants=[SHOP]))
    assert (done.status, by_namespace(done)) == (1, {"shop": "Read topic shop.a"})
    assert 'no tenant may grant Read on group "connect-c"' in done.err


def test_the_given_namespace_gets_all_that_it_may_grant(create):
    command = "producer --user u --writes shop.a --writes ads.a -n"
    assert list(by_namespace(create(f"{command} platform", TENANTS))) == ["platform"]
    assert list(by_namespace(create(f"{command} ads", TENANTS))) == ["shop", "ads"]
    assert list(by_namespace(create(f"{command} any"))) == ["any"]


def test_patterns_and_reserved_principals_decide_the_namespace(create):
    teams = {"namespaces": ["team-*"], "topics": ["{team}."], "reservedPrincipals": ["Group:sre*"]}
    policy = kafka_connection(tenants=[teams, PLATFORM])
    done = create("producer --group g --writes web.a", policy)
    assert (list(by_namespace(done)), "team-web, which may not exist" in done.err) == (["team-web"], True)
    assert list(by_namespace(create("producer --group sre --writes web.a", policy))) == ["platform"]


def test_roles_get_names_that_their_tenants_may_define(create, ask):
    done = create("sink --role --reads shop.a --reads ads.a --connector c", TENANTS)
    assert [body["spec"].get("roleName") for body in done.objects] == ["shop-app", "ads-app", None]
    assert (done.status, ask([TENANTS, *done.objects], "check").status) == (0, 0)


@pytest.mark.parametrize(
    ("policy", "said"),
    [
        (user_acl("d", "u", deny("shop.a", "Describe")), 'no allow beats a deny, so Describe on topic "shop.a"'),
        (user_acl("d", "*", deny("a-x", "Delete")), 'no allow beats a deny, so Delete on topic "a-x"'),
        (assertion("a", check("out", {"anyoneExcept": []}, "shop.a", "denied")), 'would break check "out"'),
        (kafka_connection(), "no Schema Registry ACLs"),
    ],
)
def test_what_would_stop_it_is_an_obstacle(create, policy, said):
    done = create("streams --user u --application-id a --reads shop.a --schemas", policy)
    assert (done.status, len(done.objects), said in done.err) == (1, 1, True)
    assert "waiver" not in done.err


def test_for_writes_the_moment(create):
    for length, end in (("4h", IN_FOUR_HOURS), ("1d90m", "2990-01-02T01:30:00Z")):
        assert create(f"viewer --group g --topic t --for {length} --at {NOW}").objects[0]["spec"]["expiresAt"] == end


def test_the_printed_waiver_lets_the_manifest_in(create, ask):
    def guard(**more):
        return assertion("a", check("out", {"anyoneExcept": []}, "pii", "denied", **more))

    command = f"consumer --group on-call --reads pii --consumer-group g --for 4h --at {NOW} --reason INC-1"
    done = create(command, guard())
    printed = yaml.safe_load(done.err[done.err.index("waivers:") : done.err.index("Then apply")])
    waiver = {"principal": "Group:on-call", "until": IN_FOUR_HOURS, "reason": "INC-1"}
    assert (done.status, printed) == (1, {"waivers": [waiver]})
    assert (ask([guard(**printed), *done.objects], "check").status, create(command, guard(**printed)).status) == (0, 0)
    answer = json.loads(create(f"{command} -o json", guard()).out)
    assert answer["waivers"] == [{"object": "AccessAssertion default/a", "check": "out"} | waiver]
    assert (answer["items"], len(answer["obstacles"])) == (done.objects, 1)


@pytest.mark.parametrize(
    "later", [deny("in", "Describe"), deny("a-counts-changelog", "Write"), deny("a", type="group")]
)
def test_with_check_catches_a_later_deny(create, ask, later):
    objects = create(f"{STREAMS} --user u --with-check").objects
    assert (ask(objects, "check").status, ask([*objects, user_acl("d", "*", later)], "check").status) == (0, 1)


@pytest.mark.parametrize(
    ("command", "policy", "said"),
    [
        (STREAMS, [user_acl("eu", "eu", allow("a-eu-"))], 'also covers topic prefix "a-eu-" (UserACL default/eu'),
        ("streams --application-id a --reads a-in", [], 'also covers topic "a-in"'),
        ("producer --writes shop*", [], 'also covers names such as "shop2"'),
        ("producer --writes shop*", [group_acl("g", "g", allow("shopping"))], 'also covers topic "shopping"'),
        (
            "producer --writes a-*",
            [kafka_connection(tenants=[PLATFORM, {"namespaces": ["eu"], "topics": ["a-eu-"]}])],
            "of namespace eu",
        ),
        (
            "producer --writes shop.*",
            [TENANTS, with_metadata(group_acl("g", "g", allow("shop.a")), namespace="shop")],
            None,
        ),
        (STREAMS, [user_acl("own", "u", allow("a-x", "Alter")), group_acl("g", "g", allow("ab"))], None),
    ],
)
def test_a_prefix_that_covers_a_neighbour_is_warned_of(create, command, policy, said):
    done = create(f"{command} --user u", *policy)
    assert (done.status, said in done.err if said else not done.err) == (0, True), done.err


def test_replacing_an_object_is_warned_of(create):
    assert "this replaces UserACL default/app" in create("producer --user u --writes t", user_acl("app", "v")).err


def test_the_advice_of_can_i_has_the_name_that_it_had_in_earlier_releases(ask):
    words = "consume", "topic/orders", "--consumer-group", "invoicer", "--user", "invoicer"
    advised = yaml.safe_load(ask([kafka_connection()], "can-i", *words).answer["grant"])
    assert advised["metadata"]["name"] == "invoicer-orders-239ab7"
