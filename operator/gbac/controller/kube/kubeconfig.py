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
    files = _documents_by_file(paths)
    documents = files.values()
    # Of several files, the first that sets a value wins.
    context = context or next(filter(None, (document.get("current-context") for document in documents)), None)
    with_content = os.pathsep.join(files) or paths  # kubectl passes over an empty file, and the library fails on one
    loader = await config.load_kube_config(with_content, context, client_configuration=settings)
    name = loader.current_context["context"].get("user")
    users = (user for document in documents for user in document.get("users") or ())
    return next((user["user"] or {} for user in users if user["name"] == name), {})


def _documents_by_file(paths: str) -> dict[str, dict[str, Any]]:
    """What each file holds, in their order, without those that are missing or empty."""
    files = [Path(path).expanduser() for path in paths.split(os.pathsep) if path]
    documents = {str(file): yaml.safe_load(file.read_bytes()) for file in files if file.exists()}
    return {file: document for file, document in documents.items() if document}


def impersonation(user: dict[str, Any], acting: ActingAs) -> Headers:
    """The headers that make the API server judge a request as someone else's. `user` is from the kubeconfig."""
    groups = acting.groups or _as_list(user.get("as-groups"), "as-groups")
    headers = [("Impersonate-Group", group) for group in groups]
    if uid := user.get("as-uid"):
        headers.append(("Impersonate-Uid", str(uid)))
    for key, values in (user.get("as-user-extra") or {}).items():
        header = f"Impersonate-Extra-{quote(key, safe='')}"
        headers += [(header, value) for value in _as_list(values, "each value of as-user-extra")]
    if name := acting.user or user.get("as"):
        headers.append(("Impersonate-User", name))
    elif headers:
        raise InputError("Kubernetes lets nobody act as a group alone; add --as USER, or `as` in the kubeconfig")
    for _, value in headers:
        if not (isinstance(value, str) and value.isprintable()):
            raise InputError(f"cannot act as {quoted(str(value))}; write the name as text, with no control character")
    return headers


def _as_list(value: object, field: str) -> list[Any]:
    if not isinstance(value, list | None):
        raise InputError(f"in the kubeconfig, {field} must be a list; put it in [brackets], even if it has one item")
    return value or []
