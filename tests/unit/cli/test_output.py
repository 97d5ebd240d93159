"""Standard output that cannot be written."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

GBAC = Path(sys.executable).with_name("gbac")


def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    return os.fdopen(writing, "wb")


def read_only():
    """Any failed write takes the path of a full disk, and not every system has /dev/full."""
    return Path(__file__).open("rb")


# A short answer fails only when it is flushed, and a long one while it is printed.
@pytest.mark.parametrize(
    ("word", "opened", "why"),
    [("--version", read_only, "Bad file descriptor"), ("crds", closed_pipe, "its reader has closed the pipe")],
)
def test_a_failed_write_gets_one_line(word, opened, why):
    with opened() as out:
        done = subprocess.run([GBAC, word], stdout=out, stderr=subprocess.PIPE, text=True)
    said = f"error: standard output cannot be written ({why}), so the result is incomplete\n"
    assert (done.returncode, done.stderr) == (2, said)


def test_the_exit_code_is_2_even_if_that_line_is_lost():
    with closed_pipe() as out:
        assert subprocess.run([GBAC, "--help"], stdout=out, stderr=out).returncode == 2
