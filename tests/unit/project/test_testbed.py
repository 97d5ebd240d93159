"""The testbed's cache trusts only whole, pinned downloads, and says what a machine without them needs."""

import functools
import hashlib
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest

from tests.testbed import cache, jvm, prebuilt, tools
from tests.testbed.processes import Failure


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "CACHE", tmp_path / "cache")
    monkeypatch.delenv("KUBEBUILDER_ASSETS", raising=False)


def test_interrupted_work_is_done_again_and_only_once_for_all_who_wait():
    def interrupted(folder):
        (folder / "half").touch()
        raise KeyboardInterrupt

    def fill(folder):
        calls.append(folder)
        (folder / "whole").touch()

    with pytest.raises(KeyboardInterrupt):
        cache.cached("thing", interrupted)
    calls = []
    with ThreadPoolExecutor(8) as pool:
        (folder,) = set(pool.map(cache.cached, ["thing"] * 8, [fill] * 8))
    assert ([file.name for file in folder.iterdir()], len(calls)) == (["whole"], 1)


if prebuilt.AVAILABLE:  # elsewhere, rattler is not installed

    def test_a_package_is_used_only_if_it_is_the_pinned_one(tmp_path, monkeypatch):
        (tmp_path / "tool").write_text("a program")
        archive = Path(shutil.make_archive(tmp_path / "channel/linux-64/tool-1.0-0", "bztar", tmp_path, "tool"))
        whole = archive.read_bytes()
        package = prebuilt.Package(archive.name, 1, hashlib.sha256(whole).hexdigest())
        with HTTPServer(("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
            threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
            monkeypatch.setattr(prebuilt, "CHANNEL", f"http://127.0.0.1:{server.server_port}/channel")
            with pytest.raises(Failure, match="does not have the SHA-256"):
                package._replace(sha256="0" * 64).folder()
            archive.write_bytes(whole[:-40])
            with pytest.raises(Failure, match=r"Downloading tool-1\.0 failed"):
                package.folder()
            archive.write_bytes(whole)
            assert (package.folder() / "tool").read_text() == "a program"
            server.shutdown()


def test_kubebuilder_assets_come_first(tmp_path, monkeypatch):
    (tmp_path / "etcd").touch()
    monkeypatch.setenv("KUBEBUILDER_ASSETS", str(tmp_path))
    assert tools.binary("etcd") == tmp_path.resolve() / "etcd"


def test_a_machine_without_prebuilt_packages_is_told_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr(prebuilt, "AVAILABLE", False)
    monkeypatch.setattr(jvm, "_machine_has_jdk", lambda: False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(Failure, match="install a JDK, version 17"):
        tools.prepare()
    with pytest.raises(Failure, match="install Go"):
        tools.binary("kube-apiserver")
