import json
import shlex
from pathlib import Path

import pytest
import yaml


@pytest.fixture
def create(gbac):
    """Run `gbac create KIND app ...`, on a policy of these objects if there are any."""

    def run(command, *policy):
        kind, *words = shlex.split(command)
        if policy:
            Path("p.yaml").write_text("\n".join(map(json.dumps, policy)))
            words += "-f", "p.yaml"
        done = gbac("create", kind, "app", *words)
        done.objects = list(yaml.safe_load_all(done.out))
        return done

    return run
