"""Telling the files of other tools that manage ACLs. gbac reads none of them, but can import what they applied."""

import os
import re
from pathlib import Path

from gbac.text import InputError, name_of, read_text

FROM_THE_BROKER = (
    "import the ACLs from the broker instead, with `gbac import --broker`, --connection-file, "
    "or --state and what `rpk security acl list --format json` prints"
)
# An object of gbac, or of an operator whose objects `gbac import -f` reads.
READABLE = re.compile(r"""apiVersion["']?\s*:\s*["']?(gbac\.dev|cluster\.redpanda\.com|kafka\.strimzi\.io)""")
_MOST_CHARACTERS, _MOST_FILES = 2**16, 200
_SUFFIXES = ".tf", ".tfstate", ".hcl", ".sh", ".yaml", ".yml", ".json"
_GROUP = r"""apiVersion["']?\s*:\s*["']?[\w.-]{0,200}"""
_BLOCK = r"""^(terraform|locals|(resource|data|module|provider|variable|output)( +["\w-]+){1,2}) *\{"""
_SIGNS = {
    "a file of Terraform": rf'{_BLOCK}|"terraform_version"|\A\s*\{{\s*"(resource|module|terraform)"\s*:\s*\{{',
    "a file of Jikkou": rf"{_GROUP}jikkou\.io/",
    "a file of Confluent for Kubernetes": rf"{_GROUP}confluent\.io/",
    "a file of Crossplane": rf"{_GROUP}(crossplane|upbound)\.io/",
    "a file of Koperator": rf"{_GROUP}banzaicloud\.io/",
    "a file of Aiven's operator": rf"{_GROUP}aiven\.io/",
    "a topology of JulieOps": r"\A(?=(?s:.*)^context:)(?s:.*)^projects:",
    "a file of kafka-gitops": r"^custom(Service|User)Acls:|^ +type: (application|kafka-connect|kafka-streams)$",
    "a playbook of Ansible": r"^[ -]+([\w.]+\.)?kafka_acls?:",
    "a script that adds ACLs": r"kafka-acls(.|\\\n){0,500}--add\b|\brpk (security )?acl create\b",
}


def refuse_other_tool(text: str, file: str) -> None:
    """For a text in which nothing could be read. Raises InputError if it is known as another tool's."""
    if READABLE.search(text):
        return
    for what, sign in _SIGNS.items():
        if re.search(sign, text[:_MOST_CHARACTERS], re.MULTILINE):
            raise InputError(f"{file}: this looks like {what}, which gbac does not read; {FROM_THE_BROKER}")


def other_tool_in(path: Path) -> str | None:
    """What to say of a file or folder in which nothing could be read, if one of its first files is another tool's."""
    files = [path]
    for parent, folders, names in os.walk(path):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files += (Path(parent, name) for name in sorted(names) if name.endswith(_SUFFIXES))
    for file in filter(os.path.isfile, files[:_MOST_FILES]):
        try:
            text = read_text(file, mebibytes=4)
        except InputError:
            continue
        try:
            refuse_other_tool(text, name_of(file))
        except InputError as error:
            return str(error)
    return None
