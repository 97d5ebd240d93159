"""A kubeconfig means to gbac what it means to kubectl. Nothing here connects."""

import asyncio
import os

import pytest
import yaml
from kubernetes.aio.client import Configuration

from gbac.controller.kube.kubeconfig import ActingAs, impersonation, load
from gbac.text import InputError

USER = {"token": "t", "as": "ann"}
KUBECONFIG = {
    "current-context": "dev",
    "clusters": [{"name": "dev", "cluster": {"server": "https://127.0.0.1:1"}}],
    "contexts": [{"name": "dev", "context": {"cluster": "dev", "user": "admin"}}],
    "users": [{"name": "admin", "user": USER}],
}


@pytest.mark.parametrize("names", [("empty", "whole"), ("whole", "empty")])
def test_an_empty_file_among_several_adds_nothing(tmp_path, names):
    (tmp_path / "empty").write_text("# no cluster yet\n")
    (tmp_path / "whole").write_text(yaml.safe_dump(KUBECONFIG))
    paths = os.pathsep.join(str(tmp_path / name) for name in names)
    assert asyncio.run(load(Configuration(), paths, None)) == USER


@pytest.mark.parametrize("fields", [{"as-groups": "auditors"}, {"as-user-extra": {"scopes": "view"}}])
def test_a_word_in_place_of_a_list_is_not_read_as_its_letters(fields):
    with pytest.raises(InputError, match="must be a list"):
        impersonation(USER | fields, ActingAs())
