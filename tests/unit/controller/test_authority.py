"""The webhook's own CA."""

from datetime import timedelta

from gbac.controller.webhook.authority import Authority


def test_only_a_whole_ca_with_a_month_to_live_is_kept():
    good, other = Authority.create(timedelta(days=31)), Authority.create()
    assert Authority.parse(good.pem()) == good
    mismatched = Authority(good.certificate, other.key).pem()
    for pem in (b"", good.pem()[:-60], mismatched, Authority.create(timedelta(days=29)).pem()):
        assert Authority.parse(pem) is None
