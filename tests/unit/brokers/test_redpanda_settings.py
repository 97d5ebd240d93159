"""What `inspect` makes of a self-managed cluster's Admin API."""

import asyncio
import ssl

import pytest

from gbac.brokers import redpanda_settings
from gbac.brokers.http import Api
from gbac.resources.oidc import Oidc
from tests.standins.redpanda import AdminApi, Cluster
from tests.standins.server import Answer
from tests.testbed.processes import eventually


@pytest.fixture
def admin():
    yield (server := AdminApi(Cluster()))
    server.close()


async def inspecting(admin, enforce=None, has_registry=True):
    api = Api([admin.url], None, ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), False)
    try:
        return await redpanda_settings.inspect(api, enforce, has_registry=has_registry)
    finally:
        await api.close()


def inspect(*arguments, **options):
    return asyncio.run(inspecting(*arguments, **options))


def reasons(settings):
    return [notice.reason for notice in settings.notices]


def test_a_healthy_cluster_is_asked_everything_at_once(admin):
    released = admin.hang("")

    async def release_when_all_have_come():
        call = asyncio.ensure_future(inspecting(admin))
        await asyncio.to_thread(eventually, lambda: len(admin.requests) == 4, "all four requests")
        released.set()
        return await call

    settings = asyncio.run(release_when_all_have_come())
    assert (settings.unread, settings.notices, settings.unenforced) == (None, [], set())
    assert (settings.superusers, settings.enforces_ranges) == (["admin"], False)


@pytest.mark.parametrize(
    ("listeners", "words"), [({"inside": ["BASIC"], "open": []}, '"open" lets anyone in'), ({}, "no Schema Registry")]
)
def test_a_registry_listener_that_asks_for_no_login_enforces_nothing(admin, listeners, words):
    admin.cluster.registry_listeners = listeners
    settings = inspect(admin)
    assert (settings.unenforced, reasons(settings)) == ({"subject", "registry"}, ["RegistryNotEnforcing"])
    assert words in settings.notices[0].message
    assert inspect(admin, has_registry=False).notices == []


@pytest.mark.parametrize("status", ["expired", "not_present"])
def test_the_license_notice_says_what_is_refused(admin, status):
    admin.cluster.licensed, admin.cluster.lapsed_as = False, status
    (notice,) = inspect(admin).notices
    assert notice.reason == "LicenseLapsed"
    assert [word for word in ("denies", "revocations", "memberships") if word not in notice.message] == []


@pytest.mark.parametrize("route", ["cluster_config", "security/report"])
@pytest.mark.parametrize("answer", [None, Answer(500), Answer(403), Answer(404), Answer(200, {}), Answer(200, [1])])
def test_what_cannot_be_read_is_unknown_and_is_not_written(admin, route, answer):
    admin.cluster.licensed = False
    admin.fault(f"GET /v1/{route}", answer, times=100)
    settings = inspect(admin, Oidc(groupClaimPath="$.roles"))
    assert settings.unread
    assert (settings.oidc, settings.superusers, admin.calls("PUT")) == (None, None, [])
    assert reasons(settings) == ["LicenseLapsed"]


@pytest.mark.parametrize("name", ["oidc_group_claim_path", "nested_group_behavior", "superusers", "enable_sasl"])
def test_a_property_that_is_missing_gets_no_default(admin, name):
    del admin.cluster.config[name]
    assert inspect(admin).unread


def test_a_cluster_from_before_groups_has_no_oidc_settings(admin):
    admin.cluster.has_groups = False
    del admin.cluster.config["oidc_group_claim_path"]
    settings = inspect(admin, Oidc())
    assert (settings.unread, settings.oidc, reasons(settings)) == (None, None, ["BrokerTooOld"])


def test_an_unreadable_license_hides_no_setting(admin):
    admin.fault("enterprise", Answer(500), times=100)
    settings = inspect(admin)
    assert (settings.unread, settings.superusers, reasons(settings)) == (None, ["admin"], ["BrokerFailed"])


def test_a_write_in_doubt_leaves_the_settings_unknown_and_a_refused_one_does_not(admin):
    admin.fault("PUT", Answer(400, {"message": "no"}))
    admin.fault("PUT", None, times=2, applied=True)  # aiohttp repeats a PUT once if a reused connection drops
    refused, lost = (inspect(admin, Oidc(groupClaimPath="$.roles")) for _ in range(2))
    assert (refused.unread, refused.oidc.group_claim_path, reasons(refused)) == (None, "$.groups", ["WriteRefused"])
    assert (lost.unread.reason, lost.oidc) == ("BrokerUnreachable", None)
