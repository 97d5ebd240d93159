"""What `gbac diff` says beyond today's access: safeguards, and access that ends."""

import json
import random
from pathlib import Path

import pytest
import yaml

from gbac.policy.evaluator import Identity, Request
from gbac.resources.declarations import Declarations
from gbac.resources.models import parse_moment
from gbac.resources.objects import Resource
from tests.manifests import allow, assertion, binding, check, deny, group_acl, kafka_connection, role, user_acl

SOON, LATER = "2099-01-01T00:00:00Z", "2099-06-01T00:00:00Z"
GUARD = check("out", {"anyMemberOf": "temps"}, "pii-", "denied") | {"operations": ["Read", "Write"]}
TEAM = {"namespaces": ["team"], "topics": ["team-"]}
FREE = {"namespaces": ["default"], "unrestricted": True}


def diff(gbac, old, new, *flags):
    for name, bodies in (("old", old), ("new", new)):
        Path(name).write_text(yaml.safe_dump_all(bodies))
    return gbac("diff", "old", "new", *flags)


def guard(**changes):
    return [assertion("a", GUARD | changes)]


def tenants(*given):
    return [kafka_connection(tenants=list(given))]


WEAKER = {
    "is removed": (guard(), [group_acl("g", "g")]),
    "now only warns": (guard(), [assertion("a", GUARD, enforcement="Warn")]),
    "no longer covers Write": (guard(), guard(operations=["Read"])),
    "no longer covers Alter,": (guard(operations=["All"]), guard()),
    "all the names": (guard(), guard(resource={"type": "topic", "name": "pii-"})),
    "only the host 10.0.0.1": (guard(), guard(host="10.0.0.1")),
    "now expects allowed": (guard(), guard(expect="allowed")),
    "covers everyone": (guard(), guard(who={"groups": ["temps"]})),
    "everyone that": (guard(who={"anyoneExcept": []}), guard(who={"anyoneExcept": ["User:u"]})),
    "of AccessAssertion default/a is removed": (guard(), [assertion("a", GUARD, connection="other")]),
    "only on namespace default": ([*guard(), *tenants(FREE)], [*guard(), *tenants(TEAM)]),
    "team becomes an unrestricted": (tenants(TEAM), tenants(FREE | {"namespaces": ["team"]})),
    'topics that begin with "tea"': (tenants(TEAM), tenants(TEAM | {"topics": ["tea", "team-a"]})),
    "namespace more may now name": (tenants(TEAM), tenants(TEAM | {"namespaces": ["team", "more"]})),
    "spec.tenants is removed": (tenants(), [kafka_connection()]),
    "ClusterConnection default is removed": (tenants(), []),
    "mode changes to Observe": ([kafka_connection()], [kafka_connection(mode="Observe")]),
    'warnOnlyFor gains "flux"': ([kafka_connection()], [kafka_connection(warnOnlyFor=["flux"])]),
    'to "$.teams"': ([kafka_connection()], [kafka_connection(oidc={"groupClaimPath": "$.teams"})]),
}


@pytest.mark.parametrize("words", WEAKER)
def test_a_weaker_safeguard_is_a_difference(gbac, words):
    done = diff(gbac, *WEAKER[words], "--no-weaker-checks")
    assert (done.status, done.out[0], words in done.out.split("\n")[0]) == (1, "!", True), done.out


def test_each_gate_fails_only_on_its_own_finding(gbac):
    gates = [], ["--no-new-access"], ["--no-weaker-checks"], ["--no-new-access", "--no-weaker-checks"]
    assert [diff(gbac, guard(), [], *flags).status for flags in gates] == [1, 0, 1, 1]
    assert [diff(gbac, [], on_call(None), *flags).status for flags in gates] == [1, 1, 0, 1]


AS_STRONG = {
    "renamed and moved": (guard(), [assertion("b", GUARD | {"name": "other"})]),
    "split": (guard(), [assertion(it.lower(), GUARD | {"operations": [it]}) for it in ("Read", "Write")]),
    "wider": (guard(), guard(operations=["All"], who={"anyoneExcept": []}, resource={"type": "topic", "name": "*"})),
    "from one identity to all": (guard(who={"groups": ["a", "temps"]}), guard()),
    "groups in another order": (guard(who={"groups": ["a", "b"]}), guard(who={"groups": ["b", "a"]})),
    "added": ([], guard()),
    "a narrower tenant": (tenants(TEAM, FREE), tenants(TEAM | {"topics": ["team-a"]})),
}


@pytest.mark.parametrize("sides", AS_STRONG.values(), ids=AS_STRONG)
def test_a_safeguard_that_is_as_strong_is_no_difference(gbac, sides):
    done = diff(gbac, *sides)
    assert (done.status, done.out) == (0, "nobody gains or loses access\n")


def test_a_setting_that_gets_stricter_is_listed_but_passes_the_gate(gbac):
    done = diff(gbac, [kafka_connection(mode="Observe", warnOnlyFor=["flux"])], [kafka_connection()])
    assert (done.status, done.out.count("! "), gbac("diff", "old", "new", "--no-weaker-checks").status) == (1, 2, 0)


def test_safeguards_come_first_in_every_format(gbac):
    removed = 'check "out" of AccessAssertion default/a is removed'
    gain = '+ User:etl gains Describe on topic "t"'
    assert diff(gbac, guard(), [user_acl("u", "etl", allow("t", "Describe"))]).out == f"! {removed}\n{gain}\n"
    markdown = gbac("diff", "old", "new", "-o", "markdown").out
    assert markdown.index(f"```diff\n! {removed}\n```") < markdown.index("**Access changes:** 1 gain")
    answer = json.loads(gbac("diff", "old", "new", "-o", "json").out)
    about = {"connection": "default", "object": "AccessAssertion default/a", "kind": "check"}
    assert answer["safeguards"] == [about | {"weakens": True, "text": removed}]
    assert (answer["weakerChecks"], len(answer["changes"])) == (True, 1)


@pytest.mark.parametrize("empty", ["folder", "file"])
def test_an_empty_side_is_an_empty_policy(gbac, empty):
    Path("folder").mkdir()
    Path("file").touch()
    gained, lost = gbac("diff", empty, "examples/policy"), gbac("diff", "examples/policy", empty)
    assert (gained.status, {line[0] for line in gained.out.splitlines()}, "empty policy" in gained.err) == (
        1,
        {"+"},
        True,
    )
    assert (lost.status, {line[0] for line in lost.out.splitlines()}) == (1, {"!", "-"})
    assert gbac("diff", "mistyped", "examples/policy").status == 2


def on_call(end):
    return [group_acl("a", "g", allow("t", "Describe"), **({"expiresAt": end} if end else {}))]


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ([], on_call(SOON), f'+ Group:g gains Describe on topic "t", until {SOON}'),
        (on_call(SOON), on_call(LATER), f'+ Group:g gains Describe on topic "t", starting {SOON}, until {LATER}'),
        (on_call(SOON), on_call(None), f'+ Group:g gains Describe on topic "t", starting {SOON}'),
        (on_call(None), on_call(SOON), f'- Group:g loses Describe on topic "t", starting {SOON}'),
        (on_call(SOON), [], f'- Group:g loses Describe on topic "t", until {SOON}'),
        (on_call(SOON), on_call("2099-01-01T01:00:00+01:00"), "nobody gains or loses access"),
    ],
)
def test_a_change_says_when_it_starts_and_ends(gbac, old, new, line):
    done = diff(gbac, old, new, "--no-new-access")
    assert (done.out, done.status) == (f"{line}\n", int(line[0] == "+"))


def test_a_diff_at_a_later_moment_has_only_what_is_left(gbac):
    assert [diff(gbac, [], on_call(LATER), "--at", at).status for at in (SOON, LATER)] == [1, 0]


@pytest.mark.parametrize("seed", range(12))
def test_the_periods_agree_with_the_decisions_at_every_moment(gbac, seed):
    draw, moments = random.Random(seed), ["2098-01-01T00:00:00Z", SOON, LATER]

    def some(number):
        end = draw.choice([{}, {"expiresAt": SOON}, {"expiresAt": LATER}])
        if number % 2:
            return binding(f"b{number}", draw.choice(["yes", "no"]), "Group:g", **end)
        return group_acl(f"g{number}", "g", allow(draw.choice(["a-", "a-1", "b", "*"]), "Describe"), **end)

    shared = [role("yes", allow("a-", "Describe")), role("no", deny("a-1", "Describe")), some(0), some(1)]
    sides = [[*shared, some(2), some(3)] for _ in "on"]
    changes = json.loads(diff(gbac, *sides, "-o", "json").out)["changes"]

    def allowed(bodies, at, name):
        declared = Declarations("default", now=parse_moment(at))
        for resource in map(Resource.parse, bodies):
            declared.put(resource.key, resource)
        return declared.policy.decide(Request(Identity("u", ("g",)), "Describe", "topic", name)).allowed

    def has(scope, name):
        return name.startswith(scope["name"]) if scope["patternType"] == "prefixed" else name == scope["name"]

    for at in moments:
        now = [one for one in changes if (one["starts"] or "") <= at < (one["ends"] or "3") and not one["togetherWith"]]
        for name in ("a-1", "a-2", "b", "c"):
            was, then = (allowed(bodies, at, name) for bodies in sides)
            said = [
                it["direction"] for it in now if has(it, name) and not any(has(x, name) for x in it["exceptResources"])
            ]
            assert said == ["gains" if then else "loses"] * (was != then)
