"""The lockout annotation gets denies past `allowed` checks, and nothing else past anything."""

import json
from pathlib import Path

import pytest

from gbac.resources.objects import Resource
from gbac.resources.review import review
from tests.manifests import (
    allow,
    assertion,
    binding,
    check,
    declare,
    deny,
    group_acl,
    kafka_connection,
    role,
    user_acl,
    with_metadata,
)

POLICY = [
    kafka_connection(
        tenants=[{"namespaces": ["default"], "unrestricted": True}, {"namespaces": ["shop"], "topics": ["t"]}]
    ),
    group_acl("app", "app", allow("t"), allow("app", type="group")),
    assertion("keep", check("app-reads", ["app"], "t", "allowed")),
]


def annotated(body, reason="INC-1", **metadata):
    return with_metadata(body, annotations={"gbac.dev/lockout": reason}, **metadata)


LOCKOUT = annotated(group_acl("out", "app", deny("*", "All")))


def judge(declared, body):
    resource = Resource.parse(body)
    return review(declared, resource.key, resource)


@pytest.mark.parametrize("body", [LOCKOUT, annotated(binding("out", "nothing", "Group:app"))])
def test_a_lockout_turns_the_refusal_into_a_warning(ask, body):
    policy = [*POLICY, role("nothing", deny("*", "All"))]
    assert judge(declare(*policy), with_metadata(body, annotations={})).refusals
    verdict = judge(declare(*policy), body)
    assert not verdict.refusals
    assert verdict.warnings[0].startswith('Admitted as a lockout (INC-1). This change would break check "app-reads"')
    done = ask([*policy, body], "check")
    assert (done.status, "fails for as long as a lockout stands" in done.out) == (0, True)


@pytest.mark.parametrize(
    ("body", "why"),
    [
        (annotated(group_acl("out", "app", deny("t"), allow("u"))), "denies and nothing else"),
        (annotated(group_acl("app", "app")), "denies and nothing else"),
        (annotated(group_acl("out", "app", deny("t")), namespace="shop"), "has limits"),
        (annotated(group_acl("out", "app", deny("t")), reason=" "), "it is empty"),
    ],
)
def test_the_annotation_counts_on_no_other_object(ask, body, why):
    verdict = judge(declare(*POLICY), body)
    assert (len(verdict.refusals), why in "".join(verdict.warnings)) == (1, True)
    others = [one for one in POLICY if one["metadata"] != {"name": body["metadata"]["name"]}]
    done = ask([*others, body], "check")
    assert (done.status, why in done.out) == (1, True)


def test_a_lockout_hides_no_other_failure(ask):
    assert ask([POLICY[0], POLICY[2], LOCKOUT], "check").status == 1


def test_the_operator_is_never_locked_out():
    declared = declare(*POLICY, user_acl("own", "operator", allow("", "Alter", type="cluster")))
    declared.learn(None, "operator")
    (refusal,) = judge(declared, annotated(user_acl("out", "operator", deny("", "All", type="cluster")))).refusals
    assert "the operator's own access" in refusal


def test_diff_names_the_check_that_a_new_lockout_overrides(gbac):
    Path("old.yaml").write_text("\n".join(map(json.dumps, POLICY)))
    Path("new.yaml").write_text("\n".join(map(json.dumps, [*POLICY, LOCKOUT])))
    done = gbac("diff", "old.yaml", "new.yaml", "--no-weaker-checks")
    assert (done.status, "is overridden by the lockout GroupACL default/out" in done.out) == (1, True)
    assert gbac("diff", "new.yaml", "new.yaml").status == 0
