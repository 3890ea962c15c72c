from pathlib import Path

import pytest
from click.testing import CliRunner

from crpq_store.cli import crpq

UNTIDY, TIDY = "Q(X):-a(X,_)", "Q(X) :- a(X, _).\n"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments, input=None):
    return CliRunner().invoke(crpq, arguments, input=input, catch_exceptions=False)


def test_check_points_at_each_mistake_and_fails():
    Path("q.crpq").write_text("Good(X) :- a(X, _).\nBad(X) :- a(X Y).")
    result = run("check", "q.crpq")
    assert result.exit_code == 1
    assert result.stdout.startswith("q.crpq:1:1: information: contraction width 0;")
    assert result.stderr == (
        "q.crpq:2:15: error: expected `,` after the variable X, but found `Y` [syntax]\n"
        "  Bad(X) :- a(X Y).\n"
        "                ^\n"
    )


def test_warnings_fail_only_a_strict_check():
    Path("edges.tsv").write_text("ann\tknows\tbo\n")
    Path("app.py").write_text('query = "Q(X) :- knws(X, _)"')
    arguments = ["check", "--no-plans", "--graph", "edges.tsv", "app.py"]
    result = run(*arguments)
    assert (result.exit_code, result.stdout) == (0, "")
    assert result.stderr.startswith("app.py:1:18: warning: no edge has the label")
    assert run(*arguments, "--strict").exit_code == 1


@pytest.mark.parametrize("command", ["check", "fmt"])
def test_a_bad_file_is_named_and_the_others_are_still_done(command):
    Path("a.crpq").write_bytes(b"#\n# caf\xe9")
    Path("b.crpq").write_text(UNTIDY)
    result = run(command, ".")
    assert result.exit_code == 1
    assert "a.crpq, line 2: this is not UTF-8" in result.stderr
    assert "b.crpq" in result.output
    assert run(command, "absent.crpq").exit_code == 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_fmt_rewrites_in_place_and_keeps_the_encoding(encoding):
    path = Path("q.crpq")
    path.write_bytes(f"# é\r\n{UNTIDY}".encode(encoding))
    assert run("fmt", "--check", "q.crpq").exit_code == 1
    assert "+Q(X) :- a(X, _)." in run("fmt", "--diff", "q.crpq").stdout
    assert UNTIDY in path.read_text(encoding)
    assert run("fmt", "q.crpq").exit_code == 0
    assert path.read_bytes() == "# é\r\nQ(X) :- a(X, _).\r\n".encode(encoding)
    assert run("fmt", "--check", "q.crpq").exit_code == 0


def test_fmt_keeps_the_byte_order():
    path = Path("q.crpq")
    path.write_bytes(f"\ufeff{UNTIDY}".encode("utf-16-be"))
    assert run("fmt", "q.crpq").exit_code == 0
    assert path.read_bytes() == f"\ufeff{TIDY}".encode("utf-16-be")


def test_check_reads_python_in_its_declared_encoding():
    Path("app.py").write_bytes('# coding: latin-1\nq = "Q(X) :- a(X, zoë)"'.encode("latin-1"))
    result = run("check", "app.py")
    assert result.exit_code == 0
    assert "app.py:2:19: warning: zoë is a variable" in result.stderr


def test_check_passes_on_what_reading_the_graph_warns_of():
    Path("edges.tsv").write_bytes("zoë\ta\tbo\n".encode("cp1252"))
    assert "Windows-1252" in run("check", "--graph", "edges.tsv", "-", input=TIDY).stderr


def test_fmt_leaves_a_broken_file_alone():
    Path("q.crpq").write_text(f"{UNTIDY}. R(")
    result = run("fmt", "q.crpq")
    assert (result.exit_code, Path("q.crpq").read_text()) == (1, f"{UNTIDY}. R(")
    assert "line 1, column 17" in result.stderr


def test_fmt_filters_standard_input():
    assert run("fmt", "-", input=UNTIDY).stdout == TIDY
