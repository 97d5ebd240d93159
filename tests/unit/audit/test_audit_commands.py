"""The answers of `gbac audit`."""

import random
import time
from pathlib import Path

import pytest
import yaml

from gbac.audit import reader
from gbac.audit.replay import replay
from gbac.audit.usage import usage
from gbac.policy.entries import Member
from gbac.policy.evaluator import Identity, Policy, Request
from tests.audit_events import REGISTRY, START, compact, decision, http, login
from tests.manifests import acl, allow, binding, deny, group_acl, kafka_connection, manifest, role
from tests.unit.audit.answers import picked, verdicts

WEB = acl("Group:web", "web-")
BY_ROLE = acl("RedpandaRole:loaders", "web-", "Write")
ANN = login("ann", "web", "staff")
READ = decision("ann", "fetch", "topic/web-a", WEB)
POLICY = [group_acl("web", "web", allow("web-"))]
LOADERS = [role("loaders", allow("web-", "Write")), binding("loaders", "loaders", "Group:etl")]


def test_who_adds_up_a_users_requests_and_needs_no_policy(audit):
    events = [
        ANN,
        READ,
        decision("ann", "offset_commit", "topic/web-a", WEB, at=60),
        decision("bob", "produce", "topic/web-b", BY_ROLE),
        decision("eve", "fetch", "topic/web-a"),
        decision("ann", "join_group", "group/web-a", acl("Group:web", "*", type="group")),
    ]
    answer = audit("who topic/web-*", events).answer
    assert picked(answer["uses"], "user", "groups", "operation", "resourceType", "name", "count", "reason") == [
        ("ann", ["web", "staff"], "Read", "topic", "web-a", 2, str(WEB)),
        ("bob", None, "Write", "topic", "web-b", 1, str(BY_ROLE)),
    ]
    assert picked(answer["uses"], "first", "last")[0] == ("2027-01-03T18:13:21.000Z", "2027-01-03T18:14:20.000Z")
    assert (answer["refused"], list(answer["log"]["eventTypes"])) == (1, ["authenticate", "consume", "produce"])
    assert picked(audit("who topic/web-", events).answer["uses"]) == []
    assert "policy.yaml" in audit("who topic/web-a", events, POLICY).answer["uses"][0]["reason"]


@pytest.mark.parametrize(
    ("by", "count", "asked", "hides"),
    [
        (WEB, 3, "web-b", True),
        (WEB, 3, "web-b*", True),
        (WEB, 1, "web-b", False),
        (WEB, 3, "pay", False),
        (acl("Group:web", "web-a"), 3, "web-b", False),
        (acl("Group:web", "*"), 3, "pay", True),
        ("superuser", 3, "pay", True),
    ],
)
def test_who_says_where_a_merged_event_may_hide_the_name(audit, by, count, asked, hides):
    events = [ANN, decision("ann", "fetch", "topic/web-a", by, count=count)]
    answer = audit(f"who topic/{asked}", events).answer
    assert (answer["uses"], picked(answer["merged"], "name")) == ([], [("web-a",)] * hides)
    assert ("merged them" in audit(f"who topic/{asked}", events, output="text").out) == hides


def test_denied_keeps_real_refusals_apart_from_probes(audit):
    events = [
        ANN,
        decision("ann", "produce", "topic/web-a"),
        decision("ann", "init_producer_id", "transactional_id/x"),
        decision("ann", "create_topics", "topic/new", activity=1),
        decision("ann", "metadata", "topic/pay"),
        decision("ann", "create_topics", "cluster", activity=1),
        decision("ann", "init_producer_id", "topic/pay"),
        decision("ann", "list_groups", "group/g"),
        http("ann", ["web"], "get_subjects", ["s"], ok=False),
    ]
    answer = audit("denied", events, POLICY).answer
    assert picked(answer["denials"], "operation", "name") == [("Create", "new"), ("Write", "web-a"), ("Write", "x")]
    assert answer["denials"][1]["explanation"]["nearMisses"][0]["differences"] == ["it is for Read, not Write"]
    assert (picked(answer["maybeProbes"], "name"), answer["probesLeftOut"]) == ([("pay",)], 4)
    assert len(audit("denied --probes", events, POLICY).answer["probes"]) == 4
    text = audit("denied", events, POLICY, "text").out
    assert ("it is for Read, not Write" in text, "Left out: 4 probes" in text, 'group "g"' in text) == (
        True,
        True,
        False,
    )


def test_denied_says_when_the_policy_does_not_explain_the_refusal(audit):
    [row] = audit("denied", [ANN, decision("ann", "fetch", "topic/web-a")], POLICY).answer["denials"]
    assert "though this policy allows it" in row["reason"]


def test_replay_names_whom_a_change_breaks_by_the_logins_groups(audit):
    events = [ANN, READ, decision("ann", "produce", "topic/pay"), decision("root", "fetch", "topic/pay", "superuser")]
    same = audit("replay", events, POLICY)
    assert (same.status, same.answer["differences"], same.answer["replayed"], same.answer["notReplayed"]) == (
        0,
        [],
        2,
        1,
    )
    assert audit("replay", events, [group_acl("staff", "staff", allow("web-"))]).status == 0
    done = audit("replay", events, [*POLICY, group_acl("staff", "staff", deny("web-a"), allow("pay", "Write"))])
    assert (done.status, picked(done.answer["differences"], "user", "name", "allowed")) == (
        1,
        [("ann", "web-a", False), ("ann", "pay", True)],
    )


@pytest.mark.parametrize(
    ("policy", "listed_in"),
    [
        (POLICY, None),  # the event itself shows the group
        ([*POLICY, group_acl("temps", "temps", deny("web-"))], "undecided"),
        ([*POLICY, role("r", deny("web-")), binding("r", "r", "Group:temps")], "undecided"),
        ([*POLICY, group_acl("temps", "temps", deny("web-", host="10.9.9.9"))], None),
        ([group_acl("staff", "staff", allow("web-"))], "undecided"),
        ([group_acl("staff", "staff", allow("web-"), deny("web-a"))], "differences"),
        ([group_acl("web", "web", deny("web-")), group_acl("staff", "staff", allow("web-"))], "differences"),
        ([group_acl("web", "web", allow("pay"))], "differences"),
    ],
)
def test_without_a_login_a_verdict_that_could_turn_on_groups_is_undecided(audit, policy, listed_in):
    done = audit("replay", [READ], policy)
    assert [key for key in ("differences", "undecided") if done.answer[key]] == [listed_in] * bool(listed_in)
    assert done.status == (listed_in == "differences")


def test_guessed_groups_never_pass_in_silence(audit):
    events = [login("ann", "web", "staff", ip="10.0.0.2"), READ]
    done = audit("replay", events, [group_acl("staff", "staff", allow("web-"))])
    assert picked(done.answer["undecided"], "groupsGuessed") == [(True,)]
    done = audit("replay", events, [*POLICY, group_acl("staff", "staff", deny("web-"))])
    assert picked(done.answer["differences"], "groupsGuessed") == [(True,)]
    assert audit("replay", events, POLICY).answer["undecided"] == []


def test_replay_points_out_a_narrowing_that_a_merged_event_may_hide(audit):
    events = [ANN, decision("ann", "fetch", "topic/web-a", WEB, count=2)]
    assert audit("replay", events, POLICY).answer["merged"] == []
    for rules, refused in ([allow("web-a")], 'prefix "web-"'), ([allow("web-"), deny("web-b")], 'topic "web-b"'):
        [row] = audit("replay", events, [group_acl("web", "web", *rules)]).answer["merged"]
        assert row["reason"].endswith(refused)


def test_markdown_keeps_names_as_text_and_stays_short(audit):
    events = [decision(f"```\n@all {n}", "fetch", "topic/t", acl("User:*", "t")) for n in range(45)]
    done = audit("replay", events, POLICY, "markdown")
    assert [line for line in done.out.splitlines() if line.startswith(("`", "@"))] == ["````diff", "````"]
    assert (done.status, "And 5 more" in done.out, "The log has 45 events" in done.out) == (1, True, True)


def test_replay_warns_that_a_listing_keeps_what_the_files_remove(audit):
    Path("state.json").write_text('{"matches": []}')
    assert "replay with the files alone" in audit("replay --state state.json", [ANN, READ], POLICY).err


def test_an_allow_is_used_whichever_acl_the_broker_named(audit):
    policy = [
        group_acl("web", "web", allow("web-", "Read", "Write"), allow("old"), deny("secret")),
        group_acl("staff", "staff", allow("web-a"), allow("web-a", host="10.9.9.9"), allow("old", "All")),
        group_acl("others", "others", allow("web-")),
    ]
    done = audit("unused", [ANN, READ], policy)
    assert sorted(picked(done.answer["rules"], "verdict", "principal", "operation", "name", "host")) == [
        ("unknown", "Group:staff", "All", "old", "*"),
        ("unknown", "Group:web", "Write", "web-", "*"),
        ("unused", "Group:others", "Read", "web-", "*"),
        ("unused", "Group:staff", "Read", "web-a", "10.9.9.9"),
        ("unused", "Group:web", "Read", "old", "*"),
        ("used", "Group:staff", "Read", "web-a", "*"),
        ("used", "Group:web", "Read", "web-", "*"),
    ]
    assert "add produce to the broker's audit_enabled_event_types" in done.out


@pytest.mark.parametrize(
    "event",
    [
        decision("root", "create_topics", "topic/t", "superuser", activity=1),
        decision("root", "fetch", "topic/_redpanda.audit_log", "superuser"),  # logged whatever types are on
        http("ann", [], "post_subject"),  # Schema Registry with its authorization off
    ],
)
def test_a_log_that_could_not_show_the_use_proves_nothing(audit, event):
    policy = [group_acl("web", "web", allow("web-"), allow("web-", type="subject"))]
    assert picked(audit("unused", [ANN, event], policy).answer["rules"], "verdict") == [("unknown",)] * 2


def test_a_subjects_allow_is_unused_once_the_registry_logs_its_checks(audit):
    events = [login("bob", service=REGISTRY), decision("bob", "post_subject", "subject/s", service=REGISTRY)]
    done = audit("unused", events, [group_acl("web", "web", allow("web-", type="subject"))])
    assert verdicts(done) == {"Group:web Read web-": "unused"}


def test_unknown_groups_and_merged_names_leave_an_allow_unknown(audit):
    policy = [*POLICY, group_acl("staff", "staff", allow("web-b"), allow("pay"))]
    expected = {"Group:web Read web-": "used", "Group:staff Read web-b": "unknown", "Group:staff Read pay": "unused"}
    assert verdicts(audit("unused", [decision("ann", "fetch", "topic/web-b", WEB)], policy)) == expected
    assert verdicts(audit("unused", [ANN, decision("ann", "fetch", "topic/web-a", WEB, count=2)], policy)) == expected


def test_an_acl_that_the_broker_names_is_used_even_without_a_login_or_a_known_call(audit):
    events = [decision("bob", "produce", "topic/web-a", BY_ROLE), decision("ann", "share_fetch", "topic/web-a", WEB)]
    done = audit("unused", events, [*POLICY, *LOADERS])
    assert (set(verdicts(done).values()), "log:2: skipped 1 record" in done.err) == ({"used"}, True)


def test_a_roles_allow_from_an_address_range_is_used():
    ranged = BY_ROLE._replace(host="10.0.0.0/8")
    log = reader.read([("log", 1, compact(decision("bob", "produce", "topic/web-a", ranged)))])
    assert usage(Policy([(ranged, "")]), log)[ranged].verdict == "used"


def test_what_the_log_loses_never_makes_an_answer_wrong():
    """A broker decides by a random policy, merges its events, and forgets some logins."""
    names, groups, seen = ["a-1", "a-2", "a-x-1", "b"], "ghi", set()
    principals = [*(f"Group:{group}" for group in groups), "RedpandaRole:r", "User:u0"]
    for seed in range(60):
        rng = random.Random(seed)

        def policy(rng=rng):
            kinds, patterns = ["allow"] * 4 + ["deny"], [*names, "a-", "a-x-", "*"]
            rules = [acl(rng.choice(principals), rng.choice(patterns), "Read", rng.choice(kinds)) for _ in range(6)]
            return Policy((entry, "") for entry in [*rules, Member("RedpandaRole:r", "Group:h")])

        then, proposed, events, made = policy(), policy(), [], []
        for user in ("u0", "u1", "u2"):
            who, merged = Identity(user, tuple(rng.sample(groups, 2))), {}
            events += [login(user, *who.groups)] * rng.randrange(2)
            for request in (Request(who, "Read", "topic", name) for name in rng.sample(names, 3)):
                match = then.decide(request).match
                merged.setdefault(match and match.acl, []).append(request.name)
                made += [request] * then.decide(request).allowed
            events += [decision(user, "fetch", f"topic/{it[0]}", by, count=len(it)) for by, it in merged.items()]
        log = reader.read(("log", 1, compact(event)) for event in events)
        needed = {match.acl for request in made for match in then.matches(request)}
        seen |= {it.verdict for it in usage(then, log).values()}
        assert needed.isdisjoint(it for it, use in usage(then, log).items() if use.verdict == "unused"), seed
        assert not replay(then, log).differences, seed
        result = replay(proposed, log)
        listed = {it.request.who.user for it in (*result.differences, *result.undecided, *result.merged)}
        assert {request.who.user for request in made if not proposed.decide(request).allowed} <= listed, seed
    assert seen == {"used", "unused", "unknown"}


def test_since_takes_a_moment_or_a_time_ago(audit, monkeypatch):
    events = [ANN, READ, decision("ann", "fetch", "topic/web-b", WEB, at=7200)]
    monkeypatch.setattr(time, "time", lambda: START / 1000 + 7300)
    for flags, name in (("--since 1h30m", "web-b"), ("--until 2027-01-03T19:30:00+01:00", "web-a")):
        assert picked(audit(f"who topic/* {flags}", events).answer["uses"], "name", "groups") == [
            (name, ["web", "staff"])
        ]
    assert "no event between --since and --until" in audit("who topic/* --since 1s", events).err


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--log absent", "absent: cannot be read"),
        ("--log examples/harmful-change.yaml", "no audit event could be read"),
        ("--log absent --since 2027-01-03", "needs its time zone"),
        ("--log absent --since 1h --until 2h", "swap them"),
        ("", "--log FILE"),
        ("--connection-file kafka.yaml", "cannot reach 127.0.0.1:1"),
        ("--connection-file cloud.yaml", "rpk topic consume"),
    ],
)
def test_bad_input_says_what_to_do(gbac, words, said):
    Path("kafka.yaml").write_text(yaml.dump(kafka_connection()))
    urls = dict.fromkeys(["tokenUrl", "controlPlaneUrl"], "http://127.0.0.1:1")
    cloud = manifest("ClusterConnection", "default", cloud={"clusterId": "c", "secretName": "s", **urls})
    secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "s"}, "stringData": {"token": "t"}}
    Path("cloud.yaml").write_text(yaml.dump_all([cloud, secret]))
    done = gbac("audit", "replay", "-f", "examples/policy", *words.split())
    assert (done.status, done.out) == (2, "")
    assert said in done.err
