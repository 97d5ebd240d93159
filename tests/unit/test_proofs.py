"""What is read before access widens, what waits when it cannot be, and whose budget the analysis spends."""

import pytest

from gbac.policy import analysis
from gbac.policy.entries import BrokerRole, Member
from gbac.policy.evaluator import Identity, Request
from gbac.resources.declarations import Problem
from gbac.resources.objects import Key
from gbac.resources.oidc import Oidc
from gbac.sync import guard as guard_module
from gbac.sync import trial, verdicts
from gbac.sync.decide import decide
from gbac.sync.filters import AclFilter
from gbac.sync.reading import PROGRESSING, SERVICES, SETTINGS
from gbac.sync.work import work_of
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role, with_metadata
from tests.unit.bench import DOWN, REFUSED, applied, redpanda

NO_PII = assertion("guard", check("no-pii", {"anyMemberOf": "temps"}, "pii-", "denied"))
FENCE = acl("Group:temps", "pii-", permission="deny")
GRANT, GRANTED = group_acl("grant", "staff", allow("pii-1")), acl("Group:staff", "pii-1")
JOINED = Member("RedpandaRole:r", "Group:staff")
TENANTS = [
    *({"namespaces": [name], "topics": [f"{name}-"]} for name in "ab"),
    {"namespaces": ["default"], "unrestricted": True},
]


def within(namespace, body):
    return with_metadata(body, namespace=namespace)


@pytest.mark.parametrize(
    ("rule", "reads"),
    [
        (allow("other"), []),
        (allow("pii-1", "Write"), []),
        (deny("pii-1"), []),
        (allow("pii-1"), [AclFilter("topic", "pii-1")]),
        (allow("pii-eu-"), [AclFilter("topic", permission="deny")]),
    ],
)
def test_only_what_a_check_rests_on_is_read(rule, reads):
    bench = applied(NO_PII, foreign=[FENCE])
    assert bench.judge(NO_PII) == [None]
    bench.put(group_acl("grant", "staff", rule))
    assert (bench.run().held, bench.reads, len(bench.writes)) == ({}, reads, 1)


def test_a_grant_is_held_back_if_the_deny_that_made_it_safe_has_just_gone_and_is_not_read_again():
    bench = applied(NO_PII, foreign=[FENCE])
    bench.stored.clear()
    bench.put(GRANT)
    assert bench.run().held[GRANTED] == Problem(
        "HeldByCheck",
        'creating allow Group:staff Read on topic "pii-1" is held back, as it would break check "no-pii" of '
        'AccessAssertion default/guard: Read on topic "pii-1" for user "someone" in "staff", "temps" from 127.0.0.1 '
        "would be allowed. To reproduce it: "
        "gbac can-i Read topic/pii-1 --user someone --host 127.0.0.1 --group staff --group temps",
        waiting=True,
    )
    bench.reads.clear()
    assert (list(bench.run().held), bench.reads) == ([GRANTED], [])
    bench.stored.add(FENCE)
    bench.resync()
    bench.run()
    assert GRANTED in bench.stored


def test_a_deny_stays_if_someone_has_just_added_an_allow_behind_it():
    bench = applied(NO_PII, fence := group_acl("fence", "temps", deny("pii-")))
    bench.judge(NO_PII)
    bench.stored.add(GRANTED)
    bench.put(fence, present=False)
    assert (list(bench.run().held), set(bench.reads)) == ([FENCE], {AclFilter("topic")})


def test_a_check_that_failed_through_an_allow_that_has_just_gone_holds_back_a_new_one():
    bench = applied(NO_PII, foreign=[acl("Group:temps", "pii-eu-")])
    assert bench.judge(NO_PII)[0].request.name.startswith("pii-eu-")
    bench.stored.clear()
    bench.put(group_acl("grant", "staff", allow("pii-eu-")))
    assert bench.run().held and not bench.stored


def test_nobody_joins_a_role_that_has_just_been_given_a_forbidden_allow():
    bench = applied(NO_PII, role("r"))
    bench.stored.add(acl("RedpandaRole:r", "pii-1"))
    bench.put(binding("b", "r", "Group:staff"))
    assert bench.run().held[JOINED].reason == "HeldByCheck"


@pytest.mark.parametrize("name", ["pii-1", "pii-eu-"])
def test_a_role_gets_no_allow_if_someone_has_just_joined_it(name):
    bench = applied(NO_PII, role("r"))
    bench.stored.add(JOINED)
    bench.put(role("r", allow(name)))
    assert list(bench.run().held) == [acl("RedpandaRole:r", name)]


@pytest.mark.parametrize("name", ["pii-1", "pii-eu-"])
@pytest.mark.parametrize("unread", ["roles", "RedpandaRole:r", "RedpandaRole:other", "registry"])
def test_a_grant_waits_only_for_the_roles_that_have_a_rule_for_it(name, unread):
    bench = applied(NO_PII, role("r", deny("pii-")), role("other", deny("x")), binding("b", "r", "Group:temps"))
    bench.resync(**{unread: DOWN})
    bench.put(group_acl("grant", "staff", allow(name)))
    assert bench.run().held.get(acl("Group:staff", name)) == (DOWN if unread in ("roles", "RedpandaRole:r") else None)


def test_a_grant_goes_ahead_without_the_roles_if_none_has_a_rule_for_it():
    bench = applied(NO_PII, role("other", deny("x")), foreign=[FENCE])
    bench.resync(roles=DOWN)
    bench.put(GRANT)
    bench.run()
    assert GRANTED in bench.stored


@pytest.mark.parametrize(("rules", "leaves"), [([allow("x")], True), ([], True), ([deny("x")], False)])
def test_without_a_fresh_reading_only_a_revocation_goes_ahead(rules, leaves):
    bench = applied(NO_PII, role("r", *rules), bound := binding("b", "r", "Group:staff"))
    bench.resync(acls=DOWN)
    bench.put(bound, present=False)
    bench.run()
    assert (JOINED not in bench.stored) == leaves


def test_a_revocation_goes_before_any_reading_unless_a_grant_that_replaces_it_is_on_its_way():
    bench = applied(NO_PII, group_acl("a", "staff", allow("other"), allow("pii-1")), foreign=[FENCE])
    bench.put(group_acl("a", "staff", allow("pii-")))
    bench.run()
    assert [(action, entry.name) for action, entry in bench.writes] == [
        ("delete", "other"),
        ("create", "pii-"),
        ("delete", "pii-1"),
    ]


def test_a_role_stays_if_someone_has_just_put_something_on_it():
    for theirs in ([], [JOINED], [acl("RedpandaRole:r", "s", type="subject")]):
        bench = applied(body := role("r", allow("t")))
        bench.stored.update(theirs)
        bench.put(body, present=False)
        bench.run()
        assert bench.stored == {*theirs, *[BrokerRole("RedpandaRole:r")] * len(theirs)}
        assert not bench.state.ledger.rows


def test_a_role_stays_while_a_member_cannot_be_taken_out():
    bench = applied(*(bodies := [role("r"), binding("b", "r", "Group:staff")]))
    bench.refuse = {JOINED}
    bench.put(*bodies, present=False)
    bench.run()
    assert bench.stored == {JOINED, BrokerRole("RedpandaRole:r")}


def test_a_registry_without_an_acl_api_keeps_no_role():
    bench = applied(body := role("r"))
    bench.resync(registry=Problem("Unsupported", "no ACL API"))
    bench.put(body, present=False)
    bench.run()
    assert not bench.stored


@pytest.mark.parametrize("deciding", [True, False])
def test_a_member_waits_for_a_failed_join_only_if_leaving_would_let_in_a_request(deciding):
    roles = [role(name, allow(name), deny("*", "Delete")) for name in ("old", "new")]
    bench = applied(
        *roles, binding("b", "old", "Group:g"), group_acl("a", "g", allow("t", "All" if deciding else "Read"))
    )
    bench.refuse = {Member("RedpandaRole:new", "Group:g")}
    bench.put(binding("b", "new", "Group:g"))
    why = bench.run().held.get(leaving := Member("RedpandaRole:old", "Group:g"))
    assert (leaving in bench.stored) == deciding
    assert not deciding or why.message == (
        "deleting member Group:g of RedpandaRole:old waits for creating member Group:g of RedpandaRole:new, "
        'as otherwise Delete on topic "t" for user "someone" in "g" from 127.0.0.1 would be allowed. '
        "The member keeps the role's allows too. That write is not made yet: no"
    )


@pytest.mark.parametrize("members", [0, 1, 25])
def test_a_deny_is_lifted_past_a_failed_one_on_a_role_only_if_the_role_has_no_members(members):
    bound = binding("b", "r", *(f"Group:m{number}" for number in range(members)))
    bench = applied(role("r"), bound, GRANT, fence := group_acl("fence", "temps", deny("pii-")))
    bench.refuse = {acl("RedpandaRole:r", "pii-", permission="deny")}
    bench.put(role("r", deny("pii-")))
    bench.put(fence, present=False)
    bench.run()
    assert (FENCE in bench.stored) == bool(members)


@pytest.fixture
def analyses(monkeypatch):
    """The names under which writes were analysed. Those under `a-` use up any budget."""
    names, culprits = [], trial.Trial.culprits

    def costly(self, claim, scopes, suspects, budget):
        names.append(min(scopes).name)
        budget.spend(10**9 * names[-1].startswith("a-"))
        return culprits(self, claim, scopes, suspects, budget)

    monkeypatch.setattr(trial.Trial, "culprits", costly)
    return names


def test_a_tenant_that_uses_up_the_budget_holds_back_only_itself_and_is_not_tried_again(analyses):
    checks = [check(f"c{number}", ["temps"], "*", "denied") for number in range(3)]
    bench = applied(assertion("guard", *checks), tenants=TENANTS)
    bench.put(*(within(name, group_acl("x", "temps", allow(f"{name}-1"), deny(f"{name}-"))) for name in "ab"))
    held = bench.run().held
    assert list(held) == [acl("Group:temps", "a-1")] and acl("Group:temps", "b-1") in bench.stored
    assert 'cannot be tried against check "c0"' in held[acl("Group:temps", "a-1")].message
    analyses.clear()
    bench.put(within("b", group_acl("y", "temps", allow("b-2"))))
    bench.resync()
    bench.run()
    assert set(analyses) == {"b-2"}
    bench.put(within("a", group_acl("y", "temps", deny("a-1"))))
    bench.run()
    assert "a-1" in analyses


def test_a_tenants_check_is_not_even_tried_on_anothers_writes(analyses):
    bench = applied(within("a", assertion("guard", check("c", ["g"], "a-", "denied"))), tenants=TENANTS)
    bench.put(group_acl("x", "g", allow("a-1")))
    assert (bench.run().held, analyses) == ({}, [])
    bench.put(within("a", group_acl("x", "g", allow("a-2"))))
    assert list(bench.run().held) == [acl("Group:g", "a-2")]


def test_what_does_not_fit_into_one_pass_is_tried_in_the_next(analyses):
    checks = [check(f"c{number}", ["temps"], f"a-{number}", "denied") for number in range(3)]
    bench = applied(assertion("guard", *checks))
    bench.put(group_acl("x", "temps", *(allow(f"a-{number}") for number in range(3))))
    bench.resync()
    per_pass = []
    bench.after_pass = lambda: per_pass.append(len(analyses))
    assert {why.reason for why in bench.run().held.values()} == {"HeldByCheck"}
    assert per_pass == [0, 1, 2, 3]


def test_a_write_that_fails_for_many_hides_no_other():
    crowd = binding("b", "r", *(f"Group:g{number}" for number in range(120)))
    bench = applied(NO_PII, role("r"), crowd)
    bench.put(role("r", allow("pii-1")), group_acl("z", "z", allow("pii-2")), group_acl("ok", "z", allow("x")))
    assert set(bench.run().held) == {acl("RedpandaRole:r", "pii-1"), acl("Group:z", "pii-2")}


def test_a_verdict_stands_until_a_rule_that_bears_on_it_moves():
    bench = applied(NO_PII)
    (claim,) = next(iter(bench.state.claims().values()))
    bench.judge(NO_PII)
    for entry, stands in ((acl("Group:g", "other"), True), (GRANTED, False)):
        bench.stored.add(entry)
        bench.resync()
        assert verdicts.judged(bench.state.reading.answers(), claim) == stands
    assert bench.judge(NO_PII)[0].request.name == "pii-1"
    assert verdicts.failing(bench.state, next(iter(bench.state.claims()))) == 1
    bench.superusers = ["root"]
    bench.resync()
    assert not verdicts.judged(bench.state.reading.answers(), claim)


def test_a_namespaces_turn_ends_with_its_budget(monkeypatch):
    guard = assertion("guard", *(check(f"c{n}", {"anyMemberOf": "temps"}, "pii-", "denied") for n in range(3)))
    bench = applied(guard, foreign=[GRANTED])
    (claims,), policy = bench.state.claims().values(), bench.state.reading.policy
    verdicts.judge(claims, policy, answers := {})
    assert list(answers) == claims
    monkeypatch.setattr(analysis, "BUDGET", 0)
    verdicts.judge(claims, policy, answers := {})
    assert list(answers) == claims[:1] and isinstance(verdicts.verdict_of(answers, claims[0]), analysis.TooComplex)


@pytest.mark.parametrize("through_a_role", [True, False])
def test_a_grant_that_waits_for_a_refused_deny_is_not_blamed_on_the_check(through_a_role):
    bench = applied(NO_PII, role("r", allow("pii-1")))
    bench.refuse = {FENCE}
    bench.put(group_acl("fence", "temps", deny("pii-")), binding("b", "r", "Group:staff") if through_a_role else GRANT)
    assert bench.run().held[JOINED if through_a_role else GRANTED].reason == "WriteHeld"


@pytest.mark.parametrize("old", ["direct", "role"])
@pytest.mark.parametrize("new", ["direct", "role", "a role that has the rule"])
def test_access_is_unbroken_while_the_grant_that_replaces_another_waits_for_a_reading(old, new):
    def way(how, name, topic):
        through_a_role = [role(name, allow(topic)), binding(name, name, "Group:staff")]
        return [group_acl(name, "staff", allow(topic))] if how == "direct" else through_a_role

    before, after = way(old, "old", "pii-1"), way(new, "new", "pii-")
    bench, reads = applied(NO_PII, *before, *after[: new.startswith("a ")], foreign=[FENCE]), []
    request = Request(Identity("u", ("staff",)), "Read", "topic", "pii-1")
    bench.after_pass = lambda: reads.append(bench.state.reading.policy.decide(request).allowed)
    bench.put(before[-1], present=False)
    bench.put(*after)
    assert not bench.run().held and len(reads) > 1 and all(reads)


def test_access_is_unbroken_while_its_replacement_waits_for_a_join_that_waits_for_a_reading():
    bench = applied(NO_PII, role("block", deny("x")), old := group_acl("old", "g", allow("x")))
    bench.put(old, present=False)
    bench.put(binding("b", "block", "Group:other"), group_acl("new", "g", allow("x", "All")))
    bench.run()
    assert [action for action, _ in bench.writes] == ["create", "create", "delete"]


def test_a_member_stays_in_a_role_that_grants_what_a_waiting_grant_is_to_replace():
    bench = applied(NO_PII, role("r", allow("pii-1")), bound := binding("b", "r", "Group:staff"), foreign=[FENCE])
    bench.put(bound, present=False)
    bench.put(GRANT)
    bench.state.absorb()
    bench.state.confirm_deleted([Key.of(bound)])
    bench.state.claim(0)
    plan = decide(work_of(bench.state, {"roles", AclFilter("topic", principal="RedpandaRole:r")}))
    assert plan.held == {GRANTED: PROGRESSING, JOINED: PROGRESSING}


def test_a_revocation_that_overlaps_no_waiting_grant_lands_in_the_first_pass():
    bench, left = applied(NO_PII, old := group_acl("old", "staff", allow("x")), foreign=[FENCE]), []
    bench.after_pass = lambda: left.append(bench.stored - {FENCE})
    bench.put(old, present=False)
    bench.put(GRANT)
    bench.run()
    assert left == [set(), {GRANTED}]


def test_without_a_fresh_reading_nobody_joins_a_role_though_another_leaves_it():
    bench = applied(NO_PII, role("r", allow("x")), binding("b", "r", "Group:left"))
    bench.resync(acls=DOWN)
    bench.put(binding("b", "r", "Group:staff"))
    assert bench.run().held == {JOINED: DOWN}


def lifts_the_fence(before, after, refused, fence=None):
    """Whether the deny for temps goes while those writes are refused."""
    bench = applied(*before, fence := fence or group_acl("fence", "temps", deny("pii-")))
    bench.refuse = refused
    bench.put(*after)
    bench.run()
    bench.put(fence, present=False)
    return not {entry for entry in bench.run().held if entry.principal == "Group:temps"}


def test_a_refused_allow_keeps_no_deny():
    assert lifts_the_fence([GRANT], [group_acl("more", "staff", allow("pii-"))], {acl("Group:staff", "pii-")})


@pytest.mark.parametrize(("operation", "lifted"), [("Write", True), ("Read", False)])
def test_a_refused_deny_keeps_another_only_for_its_own_operations(operation, lifted):
    new, fence = group_acl("new", "g", deny("pii-", operation)), group_acl("fence", "temps", deny("pii-", "All"))
    assert lifts_the_fence([GRANT], [new], {acl("Group:g", "pii-", operation, "deny")}, fence) == lifted


def test_a_refused_deny_keeps_another_though_the_allow_is_from_one_host():
    grant, new = group_acl("grant", "staff", allow("pii-1", host="127.0.0.9")), group_acl("new", "g", deny("pii-"))
    assert not lifts_the_fence([grant], [new], {acl("Group:g", "pii-", permission="deny")})


@pytest.mark.parametrize(("members", "lifted"), [(20, True), (21, False)])
def test_a_refused_deny_of_a_large_role_is_taken_to_be_for_everyone(members, lifted):
    before = GRANT, role("r", deny("*")), binding("b", "r", *(f"Group:m{number}" for number in range(members)))
    refused = {acl("RedpandaRole:r", "pii-", permission="deny")}
    assert lifts_the_fence(before, [role("r", deny("*"), deny("pii-"))], refused) == lifted


def test_a_deny_that_moves_into_a_role_stays_while_the_join_is_refused():
    bench = applied(GRANT, role("r"), fence := group_acl("fence", "temps", deny("pii-")))
    bench.refuse = {Member("RedpandaRole:r", "Group:temps")}
    bench.put(binding("b", "r", "Group:temps"))
    bench.run()
    bench.put(role("r", deny("pii-")))
    bench.put(fence, present=False)
    assert bench.run().held[FENCE].reason == "WriteHeld" and FENCE in bench.stored


def test_a_write_that_cannot_be_tried_is_named_with_the_check():
    bench = applied(assertion("typo", check("c", {}, "pii-", "denied")))
    bench.put(GRANT)
    assert bench.run().held[GRANTED].message.startswith(f"creating {GRANTED} is held back, as it cannot be tried")


def test_only_so_many_answers_are_remembered_but_always_the_verdict(monkeypatch):
    monkeypatch.setattr(guard_module, "_MOST_ANSWERS", 3)
    bench, counts = applied(NO_PII), []
    bench.judge(NO_PII)
    for number in range(5):
        bench.put(group_acl("grant", "staff", allow(f"pii-{number}")))
        bench.run()
        (answers,) = bench.state.reading.answers().values()
        counts.append(len(answers))
    assert counts == [2, 3, 4, 2, 3] and verdicts.passes(bench.state.reading.answers(), *bench.state.reading.answers())


def first_plan(bench, oidc=None):
    """With everything freshly read."""
    bench.state.absorb()
    bench.state.see(unsure := set(bench.state.reading.unsure), unsure & bench.stored)
    bench.state.claim(0)
    return decide(work_of(bench.state, {*SERVICES, SETTINGS}, oidc=oidc))


@pytest.fixture
def dear(monkeypatch):
    """Each analysis takes more than half of a budget."""
    culprits = trial.Trial.culprits

    def costly(self, claim, scopes, suspects, budget):
        budget.spend(analysis.BUDGET * 2 // 3)
        return culprits(self, claim, scopes, suspects, budget)

    monkeypatch.setattr(trial.Trial, "culprits", costly)


@pytest.mark.parametrize("by", ["checks", "refused denies"])
def test_each_tenant_has_a_budget_of_its_own_for_a_whole_pass(dear, by):
    topics = ["a-1", "a-2", "a-3", "b-1"]

    def each(*rules):
        return [within(name[0], group_acl(name, "g", *(rule(name) for rule in rules))) for name in topics]

    if by == "checks":
        bench = applied(assertion("guard", *(check(name, ["g"], name, "denied") for name in topics)), tenants=TENANTS)
        bench.put(*each(allow))
    else:
        bench = applied(*each(allow, deny), tenants=TENANTS)
        bench.put(*each(allow, lambda name: deny(name, "All")))
        bench.state.absorb()
        bench.state.fail({acl("Group:g", name, "All", "deny"): REFUSED for name in topics}, (), 0)
    plan = first_plan(bench)
    assert plan.partial and [entry.name for entry, why in plan.held.items() if why is PROGRESSING] == ["a-3"]


def test_neither_half_of_a_forbidden_grant_through_a_role_lands():
    bench = applied(NO_PII, role("r"))
    bench.put(role("r", allow("pii-1")), binding("b", "r", "Group:staff"))
    assert bench.run().held.keys() == {JOINED, acl("RedpandaRole:r", "pii-1")}


def test_a_deny_stays_while_a_tenant_adds_an_allow_that_only_it_makes_safe():
    fence = group_acl("fence", "g", deny("a-"))
    bench = applied(assertion("guard", check("c", ["g"], "a-", "denied")), fence, tenants=TENANTS)
    bench.put(fence, present=False)
    bench.put(within("a", group_acl("x", "g", allow("a-1"))))
    assert acl("Group:g", "a-", permission="deny") in bench.run().held


def test_a_deny_that_would_lock_the_operator_out_is_held_back_and_not_an_allow_that_goes_with_it():
    alter = allow("", "Alter", type="cluster")
    bench = applied(group_acl("a", "ops", alter), spare := group_acl("spare", "more", alter))
    bench.login = {"sub": "gbac", "groups": ["ops", "more"]}
    bench.restart()
    bench.put(spare, present=False)
    bench.put(group_acl("fence", "ops", alter | {"type": "deny"}))
    assert [entry.permission for entry in bench.run().held] == ["deny"]


def test_the_members_of_a_role_are_read_only_if_it_has_a_rule_for_the_names_and_the_type():
    roles = role("r", deny("pii-1")), role("groups", deny("pii-", type="group"))
    for name, read in (("pii-1", ["RedpandaRole:r"]), ("pii-eu-", [])):
        bench = applied(NO_PII, *roles, foreign=[FENCE])
        bench.put(group_acl("grant", "staff", allow(name)))
        bench.run()
        assert [need for need in bench.reads if isinstance(need, str)] == read


def test_deleting_a_role_reads_only_what_is_on_it():
    bench = applied(role("r"))
    bench.put(role("r"), present=False)
    bench.run()
    assert {getattr(need, "principal", need) for need in bench.reads} == {"RedpandaRole:r"}


@pytest.mark.parametrize("read", [AclFilter("topic", "pii-1"), AclFilter("topic"), "acls"])
def test_a_wider_reading_serves_as_well_as_the_one_that_is_needed(read):
    bench = applied(NO_PII, foreign=[FENCE])
    bench.put(GRANT)
    bench.state.absorb()
    bench.state.claim(0)
    plan = decide(work_of(bench.state, {read}))
    assert (plan.held, plan.partial) == ({}, False)
    plan = decide(work_of(bench.state, (), asked={read}))
    assert (plan.held, plan.partial) == ({GRANTED: PROGRESSING}, False), "a reading that was tried is not waited for"


def test_a_verdict_falls_when_someone_joins_a_role_with_a_rule_that_bears_on_it():
    bench = applied(NO_PII, role("r", allow("pii-1")))
    assert bench.judge(NO_PII) == [None]
    bench.state.see([], {JOINED})
    assert not verdicts.judged(bench.state.reading.answers(), *bench.state.claims()[Key.of(NO_PII)])


@pytest.mark.parametrize(("kind", "service"), [("topic", "acls"), ("subject", "registry")])
def test_a_check_that_our_write_made_pass_is_confirmed_only_by_a_later_listing(kind, service):
    guard = assertion("guard", check("c", ["staff"], "t", "denied") | {"resource": {"type": kind, "name": "t"}})
    bench = applied(grant := group_acl("grant", "staff", allow("t", type=kind)))

    def report(*bodies, present=True):
        """Whether the verdict is confirmed, and which listings are asked for."""
        bench.put(*bodies, present=present)
        bench.run()
        (why,), (claim,) = bench.judge(guard), bench.state.claims()[Key.of(guard)]
        return bench.state.reading.confirm(claim, passes=not why), bench.state.reading.take_to_list()

    assert report(guard) == (True, set())
    for _ in range(2):
        assert report(grant, present=False) == (False, {service, "roles"})
        bench.resync(roles=DOWN)
        assert report() == (False, set())
        bench.resync()
        assert report(group_acl("other", "g", allow(f"u{len(bench.writes)}"))) == (True, set())
        bench.stored.add(acl("Group:staff", "t", type=kind))
        bench.resync()
        assert report(grant) == (True, set())


@pytest.mark.parametrize("written", [False, True])
def test_a_service_that_was_never_listed_keeps_a_check_unconfirmed_only_after_a_write(written):
    bench = applied(NO_PII)
    bench.restart(roles=DOWN)
    bench.put(*[group_acl("other", "g", allow("u"))] * written)
    bench.run()
    bench.resync(roles=DOWN)
    assert bench.state.reading.confirm(*bench.state.claims()[Key.of(NO_PII)], passes=True) != written


def test_a_check_that_is_confirmed_stays_so_through_a_resync_and_later_writes():
    bench = applied(NO_PII)
    (claim,), reading = bench.state.claims()[Key.of(NO_PII)], bench.state.reading
    for name in "uv":
        assert reading.confirm(claim, passes=True)
        bench.resync()
        bench.put(group_acl("other", "g", allow(name)))
        bench.run()


def test_a_follower_keeps_no_verdict():
    bench = applied(NO_PII)
    bench.judge(NO_PII)
    (claim,) = bench.state.claims()[Key.of(NO_PII)]
    bench.state.leave_to_leader()
    assert not verdicts.passes(bench.state.reading.answers(), claim)


def test_a_rule_that_is_held_back_for_a_roles_member_lands_once_that_member_has_left():
    bench = applied(NO_PII, role("r"), foreign=[JOINED])
    bench.put(role("r", allow("pii-1")))
    assert bench.run().held
    bench.stored.remove(JOINED)
    bench.resync()
    assert not bench.run().held


@pytest.mark.parametrize("tenant", ["lifts a deny", "joins a role"])
def test_when_two_writes_break_a_tenants_check_together_only_the_tenants_is_held_back(tenant):
    own, fence = assertion("guard", check("c", ["g"], "a-", "denied")), group_acl("fence", "g", deny("a-"))
    tenants = [{"namespaces": ["a"], "topics": ["a-"], "roles": ["r"]}, TENANTS[-1]]
    bench = applied(within("a", own), role("r"), *[within("a", fence)] * ("deny" in tenant), tenants=tenants)
    bench.put(role("r", allow("a-1")))
    bench.put(within("default" if "deny" in tenant else "a", binding("b", "r", "Group:g", kind="BrokerRole")))
    bench.put(within("a", fence), present=False)
    held = acl("Group:g", "a-", permission="deny") if "deny" in tenant else Member("RedpandaRole:r", "Group:g")
    assert list(bench.run().held) == [held]


def test_a_verdict_that_is_worked_out_on_a_snapshot_counts_if_nothing_has_moved_meanwhile():
    bench = applied(NO_PII, other := assertion("other", check("c", ["g"], "t", "denied")))
    bench.judge(NO_PII)
    reading, claims = bench.state.reading, bench.state.claims()[Key.of(other)]
    answers = reading.answers()
    assert not verdicts.judged(reading.answers(), *claims)
    verdicts.judge(claims, reading.policy, answers)
    assert verdicts.passes(reading.answers(), *claims)


def test_a_tenants_entry_is_not_written_before_it_has_been_looked_up():
    bench = applied(tenants=TENANTS)
    bench.put(within("a", group_acl("x", "g", allow("a-1"))))
    bench.state.absorb()
    bench.state.claim(0)
    assert decide(work_of(bench.state, ())).held == {acl("Group:g", "a-1"): PROGRESSING}


def test_the_operator_keeps_its_own_access_and_nothing_else_is_held_back_for_it():
    alter = allow("", "Alter", type="cluster")
    bench = applied(own := role("r", alter), binding("b", "r", "User:gbac"), other := group_acl("a", "g", alter))
    bench.login = "gbac"
    for unread, reason in (({"roles": DOWN}, "roles have not been read"), ({}, "would be denied")):
        bench.restart(**unread)
        bench.put(own | {"spec": {}})
        bench.put(other, present=False)
        ((entry, why),) = (held for held in bench.run().held.items() if held[1] != DOWN)
        assert entry.principal == "RedpandaRole:r" and reason in why.message
    bench.superusers = ["gbac"]
    bench.resync()
    assert not bench.run().held


BY_CLAIMS = {"claims": {"sub": "u", "groups": ["g"], "roles": ["staff"]}}


@pytest.mark.parametrize(
    ("oidc", "topic", "expect", "held"),
    [
        ({"groupClaimPath": "$.roles"}, "pii-1", "denied", "would be allowed"),
        ({"groupClaimPath": "$.roles"}, "t", "allowed", "would be denied"),
        ({"groupClaimPath": "$.roles"}, "x", "denied", None),
        ({"principalMapping": "$.email"}, "t", "allowed", "refuses the login"),
        ({"principalMapping": "$.email"}, "pii-1", "denied", None),
        ({}, "pii-1", "denied", None),
    ],
)
def test_managed_settings_are_held_back_if_they_would_break_a_check(oidc, topic, expect, held):
    bench = applied(assertion("guard", check("c", BY_CLAIMS, topic, expect)), GRANT, group_acl("a", "g", allow("t")))
    bench.put(redpanda(oidc=oidc | {"manage": True}))
    plan = bench.run()
    assert bool(plan.oidc) != bool(held)
    assert not held or (plan.oidc_held.reason == "HeldByCheck" and held in plan.oidc_held.message)


BY_ROLES = {"groupClaimPath": "$.roles", "manage": True}


def test_a_check_whose_login_the_settings_refuse_hides_no_later_one():
    with_mail = {"claims": BY_CLAIMS["claims"] | {"email": "u"}}
    checks = check("a", BY_CLAIMS, "pii-1", "denied"), check("b", with_mail, "pii-1", "denied")
    bench = applied(assertion("guard", *checks), GRANT)
    bench.put(redpanda(oidc=BY_ROLES | {"principalMapping": "$.email"}))
    assert 'check "b"' in bench.run().oidc_held.message
    bench.reads.clear()
    assert bench.run().oidc_held and not bench.reads


def test_settings_are_written_if_each_check_passes_or_failed_before():
    checks = [check(topic, BY_CLAIMS, topic, "denied") for topic in ("pii-1", "x")]
    bench = applied(assertion("guard", *checks), foreign=[GRANTED, acl("Group:g", "pii-1")])
    bench.put(redpanda(oidc=BY_ROLES))
    assert bench.run().oidc


def test_settings_are_held_back_if_someone_who_could_not_log_in_would_break_a_check():
    bench = applied(assertion("guard", check("c", BY_CLAIMS, "pii-1", "denied")), GRANT)
    bench.oidc = Oidc(principalMapping="$.email")
    bench.resync()
    bench.put(redpanda(oidc=BY_ROLES))
    assert "would be allowed" in bench.run().oidc_held.message


@pytest.mark.parametrize(("who", "waits"), [(BY_CLAIMS, True), (["g"], False)])
def test_settings_wait_for_the_other_writes_only_if_they_change_a_check(who, waits):
    bench = applied(assertion("guard", check("c", who, "x", "denied")))
    bench.put(redpanda(oidc=BY_ROLES), GRANT)
    plan = first_plan(bench, Oidc(**BY_ROLES))
    assert (plan.services, bool(plan.oidc), plan.partial) == ({"acls"}, not waits, waits)


@pytest.mark.parametrize("how", ["only warns", "is a tenant's", "has no claims"])
def test_settings_are_not_held_back_for_a_check_that(how):
    who = ["staff"] if how == "has no claims" else BY_CLAIMS
    guard = assertion("guard", check("c", who, "a-1", "denied"), enforcement="Warn" if "warns" in how else "Deny")
    bench = applied(
        within("a", guard) if "tenant" in how else guard, tenants=TENANTS, foreign=[acl("Group:staff", "a-1")]
    )
    bench.put(redpanda(oidc=BY_ROLES, tenants=TENANTS))
    assert bench.run().oidc and not bench.reads


def test_settings_that_let_someone_log_in_who_is_to_be_allowed_are_written():
    bench = applied(assertion("guard", check("c", BY_CLAIMS, "pii-1", "allowed")))
    bench.oidc = Oidc(principalMapping="$.email")
    bench.resync()
    bench.put(redpanda(oidc=BY_ROLES))
    assert bench.run().oidc


def test_writes_are_judged_by_the_settings_that_the_cluster_has_and_the_settings_after_them():
    bench = applied(assertion("guard", check("c", BY_CLAIMS, "pii-1", "denied")))
    bench.put(redpanda(oidc={"groupClaimPath": "$.roles", "manage": True}), GRANT, group_acl("a", "g", allow("pii-")))
    plan = bench.run()
    assert (bench.stored, plan.oidc, SETTINGS in bench.reads) == ({GRANTED}, None, True)
    bench.put(GRANT, present=False)
    bench.oidc = bench.run().oidc
    assert bench.oidc == Oidc(groupClaimPath="$.roles", manage=True)
    bench.resync()
    assert not bench.run().held


def test_what_was_found_about_a_roles_new_rule_does_not_outlast_a_change_of_its_members():
    rule, member = acl("RedpandaRole:r", "pii-1"), Member("RedpandaRole:r", "Group:temps")
    bench = applied(NO_PII, role("r"))
    bench.refuse.add(rule)
    bench.put(role("r", allow("pii-1")))
    assert bench.run().held == {rule: bench.state.failed[rule]}
    bench.refuse.clear()
    bench.stored.add(member)
    bench.resync()
    assert bench.run().held[rule].reason == "HeldByCheck" and rule not in bench.stored
    bench.stored.remove(member)
    bench.resync()
    assert not bench.run().held and rule in bench.stored


def test_a_grant_on_a_prefix_waits_for_a_role_that_has_a_rule_under_it():
    bench = applied(NO_PII, role("r", deny("pii-eu-1")))
    bench.resync(**{"RedpandaRole:r": DOWN})
    bench.put(group_acl("grant", "staff", allow("pii-eu-")))
    assert bench.run().held == {acl("Group:staff", "pii-eu-"): DOWN}


def test_a_roles_new_allow_is_tried_again_once_one_member_has_taken_anothers_place():
    guard = assertion("guard", check("out", ["temps"], "pii-1", "denied"))
    bench = applied(guard, role("r"), foreign=[JOINED])
    bench.refuse = {granted := acl("RedpandaRole:r", "pii-1")}
    bench.put(role("r", allow("pii-1")))
    assert bench.run().held == {granted: REFUSED}
    bench.stored ^= {JOINED, Member("RedpandaRole:r", "Group:temps")}
    bench.refuse = set()
    bench.resync()
    assert bench.run().held[granted].reason == "HeldByCheck"


def test_a_deny_is_not_lifted_on_the_word_of_a_roles_new_deny_while_its_members_cannot_be_read():
    guard = assertion("guard", check("out", ["staff"], "pii-1", "denied"))
    fence = group_acl("fence", "staff", deny("pii-1"))
    bench = applied(guard, fence, GRANT, role("r"), foreign=[JOINED])
    bench.stored.remove(JOINED)
    bench.resync(roles=DOWN)
    bench.put(role("r", deny("pii-1")))
    bench.put(fence, present=False)
    state = bench.state
    state.absorb()
    state.confirm_deleted([Key.of(fence)])
    state.claim(0)
    assert decide(work_of(state, ["acls", SETTINGS])).held == {acl("Group:staff", "pii-1", permission="deny"): DOWN}


@pytest.mark.parametrize(
    ("grant", "entry", "of_role"), [(GRANT, GRANTED, "other"), (binding("b", "r", "Group:staff"), JOINED, "pii-1")]
)
def test_a_deny_stays_while_a_grant_that_may_have_landed_behind_it_cannot_be_revoked(grant, entry, of_role):
    bench = applied(fence := group_acl("fence", "staff", deny("pii-")), role("r", allow(of_role)))
    bench.put(grant)
    state = bench.state
    state.absorb()
    state.claim(0)
    state.sending([entry])
    bench.put(grant, fence, present=False)
    state.absorb()
    state.confirm_deleted(list(state.absent))
    state.fail({entry: DOWN}, [entry], 0)
    assert not decide(work_of(state, ())).services
