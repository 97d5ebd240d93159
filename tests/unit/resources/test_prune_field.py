"""What a connection's `prune` covers, when it is held, and what the commands say of it."""

import itertools
import json
import random
from pathlib import Path

import pytest

from gbac.policy.entries import Acl, BrokerRole, Member
from gbac.policy.evaluator import Identity, Policy
from gbac.resources import pruning, safeguards
from gbac.resources.connection import ClusterConnection
from gbac.resources.objects import Resource
from gbac.resources.review import review
from tests.manifests import acl, declare, kafka_connection

KAFKA = {"brokers": ["127.0.0.1:1"], "sasl": {"mechanism": "PLAIN", "secretName": "s"}}
OPEN = KAFKA | {"allowEveryoneIfNoAclFound": True}
OPERATOR = Identity("gbac", ("admins",))


def prune(*principals, but=(), **more):
    return {"principals": list(principals), "except": list(but), **more}


def connection(prune, **target):
    return ClusterConnection.model_validate((target or {"kafka": KAFKA}) | {"prune": prune})


def covered(spec, entries, operator=OPERATOR, superusers=()):
    policy = Policy(((entry, "") for entry in entries), superusers)
    return {entry for entry in entries if pruning.covers(spec, entry, policy, operator)}


def manages(principal, operation="Alter", **more):
    return acl(principal, "kafka-cluster", operation, type="cluster", **more)


def test_it_is_off_unless_set_and_has_the_documented_defaults():
    assert covered(connection(None), [acl("Group:g", "t")]) == set()
    assert pruning.why_held(connection(None, kafka=OPEN), 1000, objects_lost=True) is None
    given = connection({"principals": ["*"]}).prune
    assert (given.exceptions, given.after_seconds, given.limit) == ([], 600, 100)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (prune("Group:*"), {"Group:g", "Group:gh", "Group:legacy-a"}),
        (prune("Group:*", but=["Group:legacy-*", "Group:g"]), {"Group:gh"}),
        (prune("Group:g"), {"Group:g"}),
        (prune("User:*"), {"User:g", "User:*"}),
        (prune("RedpandaRole:*"), {"RedpandaRole:g"}),
        (prune("*", but=["Group:*", "User:*"]), {"RedpandaRole:g", "group:g"}),
    ],
)
def test_it_covers_the_principals_that_it_names_less_the_exceptions(given, expected):
    principals = "Group:g", "Group:gh", "Group:legacy-a", "User:g", "User:*", "RedpandaRole:g", "group:g"
    assert {entry.principal for entry in covered(connection(given), [acl(one, "t") for one in principals])} == expected


def test_it_covers_allows_that_no_manifest_could_spell():
    entries = {
        acl("Group:*", "t"),
        acl("Group:g", "orders-*"),
        acl("Group:g", "t", host="127.0.0.0/8"),
        Acl("Group:g", "allow", "Write", "group", "prefixed", "*"),
    }
    assert covered(connection(prune("Group:*")), entries) == entries


def test_it_never_widens_access_nor_touches_a_role_itself_or_what_is_the_brokers_own():
    going = {Member("RedpandaRole:open", "Group:g"), acl("RedpandaRole:open", "t"), acl("RedpandaRole:mixed", "t")}
    staying = {
        acl("Group:g", "t", permission="deny"),
        acl("RedpandaRole:mixed", "s", permission="deny", type="subject"),
        Member("RedpandaRole:mixed", "Group:g"),
        BrokerRole("RedpandaRole:open"),
        acl("User:__auditing", "t"),
        acl("RedpandaRole:__internal", "t"),
        Member("RedpandaRole:schema_registry_internal", "User:u"),
    }
    assert covered(connection(prune("*")), going | staying) == going


OWN = {acl("User:gbac", "audit"), Member("RedpandaRole:readers", "User:gbac")}
SHARED = {
    manages("User:*", "All"),
    manages("Group:admins"),
    Acl("Group:admins", "allow", "All", "cluster", "literal", "*"),
    manages("RedpandaRole:root"),
    Member("RedpandaRole:root", "Group:admins"),
}
OF_OTHER_MANAGERS = {manages("User:eve"), manages("Group:others"), Member("RedpandaRole:root", "Group:others")}
UNRELATED = {acl("User:*", "*", "All"), acl("Group:admins", "t"), manages("User:*", "Create")}
EVERYTHING = OWN | SHARED | OF_OTHER_MANAGERS | UNRELATED


def test_the_operator_keeps_its_own_entries_and_each_one_by_which_it_may_manage_acls():
    spec = connection(prune("*"))
    assert covered(spec, EVERYTHING) == OF_OTHER_MANAGERS | UNRELATED
    assert covered(spec, EVERYTHING | {manages("User:gbac", host="127.0.0.2")}) == OF_OTHER_MANAGERS | UNRELATED


def test_a_shared_right_to_manage_acls_goes_if_the_operator_does_not_need_it():
    spec = connection(prune("*"))
    assert covered(spec, EVERYTHING, superusers=["gbac"]) == EVERYTHING - OWN
    assert covered(spec, EVERYTHING | {manages("User:gbac")}) == EVERYTHING - OWN
    on_cloud = connection(prune("*"), cloud={"clusterId": "c", "secretName": "s"})
    assert covered(on_cloud, EVERYTHING, operator=None) == EVERYTHING


def test_in_doubt_about_the_operators_name_whoever_may_be_it_keeps_that_right():
    assert covered(connection(prune("*")), EVERYTHING, operator=None) == OWN | UNRELATED
    by_certificate = connection(prune("*"), kafka={"brokers": ["127.0.0.1:1"], "tls": {"secretName": "s"}})
    entries = {manages("User:gbac"), manages("Group:others")}
    assert covered(by_certificate, entries, Identity("CN=gbac,O=example")) == {manages("Group:others")}


def test_it_is_held_past_the_limit_while_objects_are_lost_and_on_an_open_cluster():
    spec = connection(prune("*", limit=3))
    assert pruning.why_held(spec, 3, objects_lost=False) is None
    assert "4 ACLs and members are due" in pruning.why_held(spec, 4, objects_lost=False)
    assert "objects are lost" in pruning.why_held(spec, 1, objects_lost=True)
    assert "open by default" in pruning.why_held(connection(prune("*"), kafka=OPEN), 1, objects_lost=False)


def test_check_and_admission_warn_that_an_open_cluster_is_never_pruned(ask):
    body = kafka_connection(kafka=OPEN, prune=prune("Group:*"))
    assert [finding["code"] for finding in ask([body], "check").answer["findings"]] == ["prune-held"]
    resource = Resource.parse(body)
    assert "nothing is pruned" in "".join(review(declare(), resource.key, resource).warnings)
    assert ask([body | {"spec": body["spec"] | {"kafka": KAFKA}}], "check").answer["findings"] == []


def test_a_blank_list_of_exceptions_is_a_warning(ask):
    (finding,) = ask([kafka_connection(prune={"principals": ["*"], "except": None})], "check").answer["findings"]
    assert finding["message"].startswith("spec.prune.except: is blank, so no principal is spared")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "spec.prune.principals: is required"),
        (prune(), "spec.prune.principals: is empty"),
        (prune("*", limit=0), "spec.prune.limit: is too small; write 1 or more"),
        (prune("*", limit=2**40), "spec.prune.limit: is too large"),
        (prune("*", limit="5"), "spec.prune.limit: write a whole number"),
        (prune("*", but=["legacy"]), "spec.prune.except[0]: write Group:name"),
        ({"principals": ["*"], "exceptions": ["Group:g"]}, "spec.prune.exceptions: unknown field"),
    ],
)
def test_a_mistake_names_its_field_and_remedy(given, words):
    (fault,) = Resource.parse(kafka_connection(prune=given)).faults
    assert words in fault


def edits(old, new):
    return list(safeguards.edits(declare(kafka_connection(prune=old)), declare(kafka_connection(prune=new))))


@pytest.mark.parametrize(
    ("old", "new", "weakens", "words"),
    [
        (None, prune("Group:*", but=["Group:old*", "User:u"]), True, 'now covers "Group:*" except "Group:old*", so'),
        (prune("Group:a*"), prune("Group:a*", "User:u"), True, 'now covers "User:u", so'),
        (prune("*", but=["Group:old*"]), prune("*"), True, 'now covers "Group:old*", so'),
        (prune("*"), prune("*", after="1m"), True, "prune.after changes from 10m to 1m"),
        (prune("*"), prune("*", limit=101), True, "prune.limit changes from 100 to 101"),
        (prune("*"), prune("*", after="1h"), False, "prune.after changes"),
        (prune("*"), prune("*", limit=99), False, "prune.limit changes"),
        (prune("*"), prune("*", but=["User:u"]), False, 'no longer covers "User:u"'),
        (prune("Group:*"), None, False, 'no longer covers "Group:*"'),
    ],
)
def test_diff_lists_each_change_and_only_a_wider_one_weakens(gbac, old, new, weakens, words):
    for name, given in (("old.yaml", old), ("new.yaml", new)):
        Path(name).write_text(json.dumps(kafka_connection(prune=given)))
    done = gbac("diff", "old.yaml", "new.yaml", "--no-weaker-checks", "-o", "json")
    (edit,) = json.loads(done.out)["safeguards"]
    assert (done.status, edit["kind"], edit["weakens"], words in edit["text"]) == (weakens, "prune", weakens, True)


def test_diff_finds_a_wider_prune_exactly_when_it_covers_someone_new():
    names = ["".join(letters) for length in (1, 2, 3) for letters in itertools.product("abc", repeat=length)]
    entries = [acl(f"{kind}:{name}", "t") for kind in ("Group", "User") for name in names]
    patterns = ["*", *(f"Group:{end}" for end in ("*", "a", "a*", "ab", "ab*", "b*"))]
    rng, seen = random.Random(1), set()
    for _ in range(300):
        old, new = (prune(*rng.sample(patterns, 2), but=rng.sample(patterns, rng.randrange(3))) for _ in range(2))
        before, after = (covered(connection(given), entries) for given in (old, new))
        found = {edit.weakens for edit in edits(old, new)}
        assert (True in found, False in found) == (bool(after - before), bool(before - after)), (old, new)
        seen.add(frozenset(found))
    assert len(seen) == 4
