import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from crpq_store.cli import crpq

PACKAGES = str(Path(__file__).parents[2] / "examples" / "packages.tsv")
CLOSURE = "Q(X, Y) :- a+(X, Y)"


def run(*arguments, input=None, status=0):
    """Run a command in this process, and check its exit status."""
    done = CliRunner().invoke(crpq, list(map(str, arguments)), input, catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done


def start(*arguments, **streams):
    return subprocess.Popen(
        [sys.executable, "-m", "crpq_store", *map(str, arguments)],
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams},
        env={**os.environ, "TERM": "xterm"},
    )


def read_until(terminal, wanted):
    seen = b""
    while wanted not in seen:
        seen += os.read(terminal, 4096)
    return seen


@pytest.fixture
def terminal():
    """The end of a pseudo-terminal that a test reads, and the end that a command writes."""
    ends = pty.openpty()
    yield ends
    for end in ends:
        os.close(end)


@pytest.fixture(scope="session")
def chain(tmp_path_factory):
    """A file of 100,000 edges whose closure has five billion rows."""
    path = tmp_path_factory.mktemp("chain") / "chain.tsv"
    path.write_text("".join(f"v{i}\ta\tv{i + 1}\n" for i in range(100_000)))
    return path
