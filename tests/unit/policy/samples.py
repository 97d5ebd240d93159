"""A request and some hosts that several tests ask about."""

from gbac.policy.evaluator import Identity, Request
from tests.manifests import acl

READ = Request(Identity("", ("eng",)), "Read", "topic", "t")
HOST, OTHER_HOST = "127.0.0.1", "127.0.0.2"


def denying(*words, **more):
    return acl(*words, permission="deny", **more)
