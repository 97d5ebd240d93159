import json
from pathlib import Path

import pytest
import yaml

from tests.audit_events import lines


@pytest.fixture
def audit(gbac):
    """Run `gbac audit` on these events, with a policy of these objects."""

    def run(command, events, policy=(), output="json"):
        Path("log").write_text(lines(events))
        Path("policy.yaml").write_text(yaml.dump_all(policy))
        done = gbac("audit", *command.split(), "--log=log", *["-f", "policy.yaml"] * bool(policy), "-o", output)
        done.answer = json.loads(done.out) if output == "json" and done.status < 2 else None
        return done

    return run
