"""What `gbac status` makes of statuses, and how it prints that. tests/integration/test_status.py causes them."""

import pytest

from gbac.cli.status.health import Health
from gbac.cli.status.objects import Listed, check_objects
from gbac.resources.objects import Resource
from gbac.text import timestamp
from tests.manifests import allow, group_acl, with_metadata

NOW = 2_000_000_000


def listed(name, reason="InSync", message="fine", *, spec=(), **metadata):
    body = with_metadata(group_acl(name, "g", allow("t"), **dict(spec)), generation=1, **metadata)
    ready = {"type": "Ready", "status": str(reason in ("InSync", "Expired")), "observedGeneration": 1}
    body["status"] = {"conditions": [ready | {"reason": reason, "message": message}]}
    return Listed(body, Resource.parse(body))


def health_of(*objects):
    check_objects(objects, health := Health(), NOW)
    return health


@pytest.mark.parametrize(("seconds", "codes"), [(10, []), (11, ["ExpiryLate", "RevocationLate"])])
def test_an_expiry_or_a_deletion_is_late_after_ten_seconds(seconds, codes):
    then = timestamp(NOW - seconds)
    health = health_of(
        listed("expiring", spec={"expiresAt": then}),
        listed("confirmed", "Expired", spec={"expiresAt": then}),
        listed("deleted", "Progressing", deletionTimestamp=then, finalizers=["gbac.dev/revoke"]),
        listed("revoked", "Revoked", deletionTimestamp=then, finalizers=["example.org/other"]),
    )
    assert [problem.code for problem in health.problems] == codes


def test_a_thousand_objects_with_one_reason_fit_a_screen_and_json_has_them_all():
    health = health_of(listed("good"), *(listed(f"o{number}", "WriteHeld", "why") for number in range(1000)))
    assert health.as_text().splitlines() == [
        "ok       1 of 1001 objects Ready",
        "problem  WriteHeld (1000)",
        *(f"         GroupACL default/o{number}: why" for number in range(3)),
        "         ... and 997 more; -o json lists them all",
        "",
        "1000 problems.",
    ]
    assert len(health.as_json()["problems"]) == 1000


def test_all_is_well_only_if_everything_was_checked():
    health = health_of(listed("good"))
    assert health.as_text().endswith("All is well.")
    health.not_checked("the webhook", "forbidden")
    assert health.as_text().endswith("No problem and 1 warning, but not everything could be checked.")


def test_a_status_cannot_drive_the_terminal_or_forge_a_line():
    text = health_of(listed("x", "Bad\x1b[2J", "a\nok       forged")).as_text()
    assert "\x1b" not in text and "\nok " not in text


def test_bad_input_is_an_error_with_a_remedy(gbac):
    done = gbac("status")
    assert (done.status, "--kubeconfig FILE" in done.err, "-f PATH" in done.err) == (2, True, False)
    assert "--namespace: write a namespace's name" in gbac("status", "-n", "../secrets").err
