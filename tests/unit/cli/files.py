"""Input files for the commands, in the test's own folder."""

import json
from pathlib import Path

import yaml

from tests.listings import save_listing
from tests.manifests import (
    declare,
)


def write(name, *bodies):
    Path(name).write_text(yaml.safe_dump_all(bodies))
    return name


def findings(gbac, *bodies, flags=()):
    done = gbac("check", "-f", write("p.yaml", *bodies), "-o", "json", *flags)
    return done.status, json.loads(done.out)["findings"]


def state(*entries):
    return "--state", save_listing(Path("acls.json"), entries)


def save(*bodies):
    Path("in.yaml").write_text(yaml.safe_dump_all(bodies))
    return "-f", "in.yaml"


def entries_of(bodies):
    return {entry for compiled in declare(*bodies).compiled.values() for entry in compiled.entries}
