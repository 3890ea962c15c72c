"""What only a real process shows: signals, pipes, terminals and imports."""

import os
import signal
import subprocess
import sys

import pytest

from tests.cli.conftest import CLOSURE, PACKAGES, read_until, start


def test_a_closed_pipe_ends_a_huge_answer_quietly(chain):
    with start("query", chain, CLOSURE) as process:
        assert process.stdout.readline() == b"X\tY\n"
        assert process.stdout.readline().startswith(b"v")
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_ctrl_c_ends_a_write_that_nobody_reads(chain):
    with start("query", chain, CLOSURE) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert (process.wait(), process.stderr.read()) == (130, b"")


def test_stopping_and_continuing_loses_no_unbuffered_output(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    name = "n" * 900_000
    (tmp_path / "long.tsv").write_text(f"{name}\ta\tb\n")
    with start("query", tmp_path / "long.tsv", "Q(X) :- a(X, _)") as process:
        printed = process.stdout.read(100)
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        process.send_signal(signal.SIGCONT)
        printed += process.stdout.read()
    assert len(printed) == len(f"X\n{name}\n")


def test_ctrl_c_ends_a_wait_for_input():
    with start("stats", "-", stdin=subprocess.PIPE) as process:
        # More than a pipe holds, so the command is reading by the time this returns.
        process.stdin.write(b"a\tb\tc\n" * 100_000)
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert (process.wait(), process.stderr.read()) == (130, b"")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_under_the_progress_bar_leaves_no_file(chain, tmp_path, terminal, number):
    with start("query", chain, CLOSURE, "-o", tmp_path / "out.tsv", stderr=terminal[1]) as process:
        read_until(terminal[0], b" rows")
        process.send_signal(number)
        assert process.wait() == 128 + number
    assert list(tmp_path.iterdir()) == []


def test_a_terminal_gets_a_table(terminal):
    with start("query", PACKAGES, 'Q(L) :- licence("orm", L)', stdout=terminal[1]):
        shown = read_until(terminal[0], b"row)").decode().splitlines()
    assert shown == ["L", "─" * 10, "Apache-2.0", "(1 row)"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_one_line():
    with open("/dev/full", "wb") as full, start("stats", PACKAGES, stdout=full) as process:
        assert (process.stderr.read(), process.wait()) == (b"error: No space left on device\n", 1)


def test_a_plain_query_imports_nothing_heavy():
    command = ["-X", "importtime", "-m", "crpq_store", "query", PACKAGES, "Q(X) :- licence(X, _)"]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"pyarrow", "pandas", "polars", "rich", "pygls", "distributed"}
