"""Decisions a second, with reasons, beside cedarpy and pycasbin. They come with the `bench` extra.

Both baselines scan every rule that they are given. So that each is at its best, every prefix here spans a topic's first
segment, which Kafka does not require, and each is given only the rules for that segment and operation. Their policies
and identities are prepared beforehand. Our evaluator works out an identity's roles when it first meets it.
"""

import json
import random
import time
from collections import defaultdict

from gbac.policy.entries import Acl, Member
from gbac.policy.evaluator import Identity, Policy, Request
from tests import reference

OPERATIONS = ("Read", "Write", "Create", "Delete")  # none implies another, which the baselines could not express
GROUPS, ROLES, TEAMS, USERS, GROUPS_EACH = 1000, 200, 100, 100, 20
CASBIN_MODEL = """
[request_definition]
r = operation, segment, who, name
[policy_definition]
p = operation, segment, who, name, eft
[role_definition]
g = _, _
[policy_effect]
e = some(where (p.eft == allow)) && !some(where (p.eft == deny))
[matchers]
m = keyMatch(r.name, p.name) && g(r.who, p.who)
"""


def workload(entries, requests):
    """Of the ACLs, 30% are prefixes, 10% deny and 30% are a role's. Half of the requests aim at the asker's own."""
    rng, acls = random.Random(0), {}
    members = [Member(f"RedpandaRole:r{rng.randrange(ROLES)}", f"Group:g{group}") for group in range(0, GROUPS, 2)]
    while len(acls) < entries:
        holder = f"RedpandaRole:r{rng.randrange(ROLES)}" if rng.random() < 0.3 else f"Group:g{rng.randrange(GROUPS)}"
        name, pattern = f"team{rng.randrange(TEAMS)}.app{rng.randrange(20)}.", "prefixed"
        if rng.random() < 0.7:
            name, pattern = f"{name}topic{rng.randrange(5)}", "literal"
        permission = "deny" if rng.random() < 0.1 else "allow"
        acls[Acl(holder, permission, rng.choice(OPERATIONS), "topic", pattern, name)] = None
    acls, askers = list(acls), []
    for user in range(USERS):
        who = Identity(f"u{user}", tuple(f"g{group}" for group in rng.sample(range(GROUPS), GROUPS_EACH)))
        holders = {f"Group:{group}" for group in who.groups}
        holders |= {member.role for member in members if member.principal in holders}
        askers.append((who, [acl for acl in acls if acl.principal in holders]))
    asked = []
    for number in range(requests):
        who, own = rng.choice(askers)
        acl = rng.choice(own if number % 2 else acls)
        asked.append(Request(who, acl.operation, "topic", acl.name + "topic0" * (acl.pattern == "prefixed")))
    return acls, members, asked


def _segment(name):
    return name.partition(".")[0]


def _glob(acl):
    return acl.name + "*" * (acl.pattern == "prefixed")


def ours(acls, members, requests):
    policy = Policy((entry, "GroupACL default/bench") for entry in (*acls, *members))
    return lambda: [(decision.allowed, decision.reason) for decision in map(policy.decide, requests)]


def cedar(acls, members, requests):
    import cedarpy

    def entity(principal):
        return dict(zip(("type", "id"), principal.split(":"), strict=True))

    slices, parents = defaultdict(str), defaultdict(list)
    for acl in acls:
        effect, who = "permit" if acl.permission == "allow" else "forbid", entity(acl.principal)
        scope = f'principal in {who["type"]}::"{who["id"]}", action, resource'
        rule = f'({scope}) when {{ context.name like "{_glob(acl)}" }}'
        slices[acl.operation, _segment(acl.name)] += (
            f"{effect} {rule};" if acl.pattern == "prefixed" else f'{effect} ({scope} == Topic::"{acl.name}");'
        )
    policies = {key: cedarpy.PolicySet.from_str(text) for key, text in slices.items()}
    for member in members:
        parents[member.principal].append(entity(member.role))
    for who in {request.who for request in requests}:
        parents[f"User:{who.user}"] = [entity(f"Group:{group}") for group in who.groups]
    graph = [{"uid": entity(child), "attrs": {}, "parents": above} for child, above in parents.items()]
    entities = cedarpy.Entities.from_json_str(json.dumps(graph))
    calls = [
        (
            {
                "principal": entity(f"User:{request.who.user}"),
                "action": entity(f"Action:{request.operation}"),
                "resource": entity(f"Topic:{request.name}"),
                "context": json.dumps({"name": request.name}),
            },
            policies[request.operation, _segment(request.name)],
        )
        for request in requests
    ]
    return lambda: [
        (result.allowed, result.diagnostics.reasons)
        for result in (cedarpy.is_authorized(*call, entities) for call in calls)
    ]


def casbin(acls, members, requests):
    from casbin import FastEnforcer
    from casbin.model import FastModel, fast_policy_filter

    (model := FastModel([0, 1])).load_model_from_text(CASBIN_MODEL)
    enforcer = FastEnforcer(model, cache_key_order=[0, 1])
    for acl in acls:
        enforcer.add_policy(acl.operation, _segment(acl.name), acl.principal, _glob(acl), acl.permission)
    for member in members:
        enforcer.add_grouping_policy(member.principal, member.role)
    for who in {request.who for request in requests}:
        enforcer.add_grouping_policies([[f"User:{who.user}", f"Group:{group}"] for group in who.groups])
    calls = [(it.operation, _segment(it.name), f"User:{it.who.user}", it.name) for it in requests]

    def decide(call):
        # This is FastEnforcer.enforce, which drops the reason.
        with fast_policy_filter(enforcer.model["p"]["p"].policy, *call[:2]):
            return enforcer.enforce_ex(*call)

    return lambda: list(map(decide, calls))


def rates(entries=10_000, requests=2_000, rounds=7):
    """Each engine's rate by processor time, in the round with the median ratio of ours to the fastest other.

    Every answer is checked against a plain scan of the entries.
    """
    acls, members, asked = workload(entries, requests)
    engines = {"gbac": ours, "cedarpy": cedar, "pycasbin": casbin}
    runs = {name: prepare(acls, members, asked) for name, prepare in engines.items()}
    everything = [*acls, *members]
    expected = [reference.allowed(everything, request) for request in asked]
    assert 0.2 < sum(expected) / requests < 0.8, "the requests should get both answers"
    found = [{} for _ in range(rounds)]
    for this_round in found:
        for name, run in runs.items():
            started = time.process_time()
            answers = run()
            this_round[name] = requests / (time.process_time() - started)
            assert [allowed for allowed, _ in answers] == expected, f"{name} gave a wrong answer"
    found.sort(key=lambda one: one["gbac"] / max(one["cedarpy"], one["pycasbin"]))
    return found[rounds // 2]
