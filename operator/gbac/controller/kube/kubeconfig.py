"""Loading a kubeconfig as kubectl does. The library ignores `as`, and takes the context of the last file."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import yaml
from kubernetes.aio import config
from kubernetes.aio.client import Configuration

from gbac.text import InputError, quoted

Headers = list[tuple[str, str]]


@dataclass(frozen=True)
class ActingAs:
    """What --as and --as-group name. Each takes the place of its own field of the kubeconfig."""

    user: str | None = None
    groups: tuple[str, ...] = ()


async def load(settings: Configuration, kubeconfig: str | None, context: str | None) -> dict[str, Any]:
    """Fill in the `settings`, and return the fields of the context's user."""
    paths = kubeconfig or os.environ.get("KUBECONFIG") or config.KUBE_CONFIG_DEFAULT_LOCATION
    documents = _documents(paths)
    # Of several files, the first that sets a value wins.
    context = context or next(filter(None, (document.get("current-context") for document in documents)), None)
    loader = await config.load_kube_config(paths, context, client_configuration=settings)
    name = loader.current_context["context"].get("user")
    users = (user for document in documents for user in document.get("users") or ())
    return next((user["user"] or {} for user in users if user["name"] == name), {})


def _documents(paths: str) -> list[dict[str, Any]]:
    files = [Path(path).expanduser() for path in paths.split(os.pathsep) if path]
    return [yaml.safe_load(file.read_bytes()) or {} for file in files if file.exists()]


def impersonation(user: dict[str, Any], acting: ActingAs) -> Headers:
    """The headers that make the API server judge a request as someone else's. `user` is from the kubeconfig."""
    headers = [("Impersonate-Group", group) for group in acting.groups or user.get("as-groups") or ()]
    if uid := user.get("as-uid"):
        headers.append(("Impersonate-Uid", str(uid)))
    for key, values in (user.get("as-user-extra") or {}).items():
        headers += [(f"Impersonate-Extra-{quote(key, safe='')}", value) for value in values]
    if name := acting.user or user.get("as"):
        headers.append(("Impersonate-User", name))
    elif headers:
        raise InputError("Kubernetes lets nobody act as a group alone; add --as USER, or `as` in the kubeconfig")
    for _, value in headers:
        if not (isinstance(value, str) and value.isprintable()):
            raise InputError(f"cannot act as {quoted(str(value))}; write the name as text, with no control character")
    return headers
