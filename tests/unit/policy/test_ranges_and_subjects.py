"""Ranges of addresses and qualified subjects: decisions, checks and diffs, each compared with brute force."""

import ipaddress
import itertools
import json
from collections import Counter
from random import Random

import pytest

from gbac.policy.analysis import Budget, Scope, Side, effects, scope_of
from gbac.policy.diff import diff
from gbac.policy.entries import Acl
from gbac.policy.evaluator import Identity, Request
from gbac.policy.hosts import address_in, host_classes, host_covers
from gbac.policy.overlap import Overlaps
from gbac.resources.listing import load_listing
from gbac.text import InputError
from tests import reference, universe
from tests.manifests import acl, check
from tests.unit.policy.test_analysis import claim_of

PEOPLE = [Identity("stranger", groups) for groups in ((), ("a",), ("b",), ("a", "b"))]
HOSTS = ["*", "*", "10.0.0.0/8", "10.0.0.9/30", "10.0.0.8/31", "10.0.0.10/31", "10.0.0.8", "10.0.0.8/32", "0.0.0.0/0"]
HOSTS += ["::/0", "2001:db8::/32", "2001:db8:0:0:0:0:0:1"]
ADDRESSES = ["10.0.0.8", "10.0.0.9", "10.0.0.10", "10.9.9.9", "9.9.9.9"]
ADDRESSES += ["2001:db8:0:0:0:0:0:1", "2001:db8:0:0:0:0:0:2", "0:0:0:0:0:0:0:1"]
STEMS = ["p", ":", ":.", ":.:", ":.:p", ":.c", ":.c:", ":.c:p"]
SUBJECTS = [*STEMS, *(f"{stem}z" for stem in STEMS), "z", ":.::", ":.::z", ":.:pz"]


def random_acls(random, resource_type, stems, hosts):
    def one():
        name = random.choice(["*", *stems])
        pattern = "literal" if name == "*" else random.choice(["literal", "prefixed"])
        who, permission = random.choice(["Group:a", "Group:b", "User:*"]), random.choice(["allow", "allow", "deny"])
        return Acl(who, permission, "Read", resource_type, pattern, name, random.choice(hosts))

    kept = {one() for _ in range(random.randint(1, 5))}
    return kept | {one(), one()}, kept | {one(), one()}


def policies(*sides, enforces_ranges=True):
    for entries in sides:
        (policy := universe.policy(entries)).enforces_ranges = enforces_ranges
        yield policy


def changes(old, new, **how):
    before, after = policies(old, new, **how)
    return diff(before, after, set(map(scope_of, effects(old ^ new, before, after))), Budget())


def judge(claim, old, new, cases, brokers, **how):
    """Compare both kinds of verdict with brute force, and return them."""
    before, after = policies(old, new, **how)
    tried = list(itertools.product(cases, brokers))
    failed, fails = (
        {case for case in tried if reference.allowed(side, case[0], (), case[1]) != claim.allowed}
        for side in (old, new)
    )
    failure = claim.failure(after, Budget())
    scopes = claim.touched_by(Overlaps(old ^ new))
    fresh = list(claim.new_failures(Side(before, claim.crowd), after, scopes, Budget()))
    assert (bool(failure), bool(fresh)) == (bool(fails), bool(fails - failed)), (claim, old, new)
    for one in [failure] * bool(failure) + fresh:
        assert reference.allowed(new, one.request, (), one.ignored) == one.decision.allowed != claim.allowed
    assert all(reference.allowed(old, one.request, (), one.ignored) == claim.allowed for one in fresh)
    return claim.allowed, bool(failure), bool(fresh)


@pytest.mark.parametrize("known", [True, False])
def test_checks_follow_ranges_and_rest_on_none_unless_the_broker_is_known_to_enforce_them(known):
    seen = Counter()
    for random in map(Random, range(150)):
        old, new = random_acls(random, "topic", [], HOSTS)
        expect, host = random.choice(["allowed", "denied"]), random.choice(["*", random.choice(ADDRESSES)])
        who, people = random.choice([({"anyMemberOf": "a"}, PEOPLE[1::2]), (["a"], PEOPLE[1:2])])
        addresses = ADDRESSES if host == "*" else [host]
        cases = [Request(one, "Read", "topic", "t", address) for one in people for address in addresses]
        brokers = [()] if known else [(), ("allow", "deny"), ("allow" if expect == "allowed" else "deny",)]
        claim = claim_of(check("c", who, "t", expect, host=host))
        seen[judge(claim, old, new, cases, brokers, enforces_ranges=known)] += 1
    assert len(seen) == 6


@pytest.mark.parametrize("known", [True, False])
def test_a_diff_names_exactly_the_addresses_that_gain_and_lose(known):
    brokers = [()] if known else [(), ("allow", "deny")]
    for random in map(Random, range(80)):
        old, new = (
            {one._replace(principal="Group:a") for one in side} for side in random_acls(random, "topic", [], HOSTS)
        )
        found = [change for change in changes(old, new, enforces_ranges=known) if "Read" in change.operations]
        for address in ADDRESSES:

            def within(hosts, address=address):
                return any(host == address or reference.in_range(address, host) for host in hosts)

            request = Request(PEOPLE[1], "Read", "topic", "t", address)
            answers = {tuple(reference.allowed(side, request, (), broker) for side in (old, new)) for broker in brokers}
            told = {
                change.direction
                for change in found
                if (not change.only_hosts or within(change.only_hosts)) and not within(change.except_hosts)
            }
            assert told == {"gains" if now else "loses" for was, now in answers if was != now}, (old, new, address)
        for change in found if known else ():
            assert reference.allowed(new, change.example) == (change.direction == "gains")
            assert reference.allowed(old, change.example) == (change.direction == "loses")


def test_a_check_says_that_it_does_not_rely_on_a_range():
    entries = {acl("Group:g", "t"), acl("Group:g", "t", permission="deny", host="10.0.0.0/8")}
    claim = claim_of(check("c", ["g"], "t", "denied", host="10.1.1.1"))
    (known,), (unknown,) = policies(entries), policies(entries, enforces_ranges=False)
    assert claim.failure(known, Budget()) is None
    failure = claim.failure(unknown, Budget())
    assert "is not known to enforce ACLs from a range" in failure.explain()
    assert [match.acl.host for match in unknown.doubtful_ranges(failure.request)] == ["10.0.0.0/8"]
    assert known.doubtful_ranges(failure.request) == []


@pytest.mark.parametrize(
    ("host", "address", "matches"),
    [
        ("10.0.0.0/24", "10.0.0.0", True),
        ("10.0.0.0/24", "10.0.0.255", True),
        ("10.0.0.0/24", "10.0.1.0", False),
        ("10.0.0.77/24", "10.0.0.1", True),
        ("010.0.0.0/08", "10.0.0.1", True),
        ("0.0.0.0/0", "0.0.0.0", False),
        ("0.0.0.0/0", "0:0:0:0:0:0:0:1", False),
        ("::/0", "10.0.0.1", False),
        ("::5/120", "0:0:0:0:0:0:0:1", True),
        ("[::]/8", "0:0:0:0:0:0:0:1", True),
        ("fe80::%1/10", "fe80:0:0:0:0:0:0:1", True),
        ("10.0.0.0/255.0.0.0", "10.0.0.1", False),
        ("::ffff:10.0.0.0/120", "10.0.0.1", False),
    ],
)
def test_a_range_is_read_as_kafka_reads_it(host, address, matches):
    """These are the answers of the class CidrUtils in Apache Kafka 4.4.0."""
    assert host_covers(host, address) == matches


def test_each_class_of_hosts_has_an_address_of_its_own():
    assert "" not in (classes := host_classes(HOSTS))
    assert {"10.0.0.9/30", "10.0.0.8/32"}.isdisjoint(classes)
    assert len({ipaddress.ip_address(address_in(host, HOSTS)) for host in classes}) == len(classes) == len(ADDRESSES)


def test_a_listing_may_have_ranges_but_no_host_names(tmp_path):
    def hosts(*hosts):
        row = {"principal": "Group:g", "permission": "DENY", "operation": "READ", "resource_type": "TOPIC"}
        row |= {"resource_pattern_type": "LITERAL", "resource_name": "t"}
        (path := tmp_path / "acls.json").write_text(json.dumps({"matches": [row | {"host": host} for host in hosts]}))
        return [entry.host for entry in load_listing(path)]

    assert hosts("10.0.0.7/8", "2001:db8::/32", "::ffff:a00:1") == ["10.0.0.7/8", "2001:db8::/32", "::ffff:10.0.0.1"]
    for wrong in ("10.0.0.0/33", "example.com/8", "example.com", "10.0.0.0/"):
        with pytest.raises(InputError, match=r"matches\[0\].host: write one IP address, a range"):
            hosts(wrong)


@pytest.mark.parametrize(
    ("rule", "asked", "matches"),
    [("pii", ":.:pii", True), (":.:pii", ":.:pii", False), (":.dev:", ":.dev", True), (":.dev", ":.dev", False)],
)
def test_a_subject_is_parsed_before_it_is_checked(rule, asked, matches):
    for kind, expected in (("subject", matches), ("group", rule == asked)):
        policy = universe.policy({acl("Group:a", rule, type=kind)})
        assert policy.decide(Request(PEOPLE[1], "Read", kind, asked)).allowed == expected
        assert bool(list(policy.acls_on(kind, asked))) == expected


def test_checks_follow_qualified_subjects():
    seen = Counter()
    for random in map(Random, range(400)):
        old, new = random_acls(random, "subject", STEMS, ["*"])
        stem, pattern = random.choice(STEMS), random.choice(["literal", "prefixed"])
        raw = check("c", {"anyMemberOf": "a"}, "t", random.choice(["allowed", "denied"]))
        claim = claim_of(raw | {"resource": {"type": "subject", "name": stem, "patternType": pattern}})
        names = [name for name in SUBJECTS if name == stem or (pattern == "prefixed" and name.startswith(stem))]
        cases = [Request(who, "Read", "subject", name, "10.0.0.1") for who in PEOPLE[1::2] for name in names]
        seen[judge(claim, old, new, cases, [()])] += 1
    assert len(seen) == 6


def test_a_diff_follows_qualified_subjects():
    for random in map(Random, range(200)):
        old, new = (
            {one._replace(principal="Group:a") for one in side} for side in random_acls(random, "subject", STEMS, ["*"])
        )
        found = [change for change in changes(old, new) if "Read" in change.operations]
        assert all(reference.allowed(old, one.example) != reference.allowed(new, one.example) for one in found)
        for name in SUBJECTS:
            was, now = (reference.allowed(side, Request(PEOPLE[1], "Read", "subject", name)) for side in (old, new))
            point = Scope.asked("subject", "literal", name)
            told = [
                change.direction
                for change in found
                if change.scope.holds(point) and not any(scope.holds(point) for scope in change.except_scopes)
            ]
            assert told == ["gains" if now else "loses"] * (was != now), (old, new, name)
