"""Runs the fenced examples of README.md and docs/, each page in a folder with a copy of examples/.

- `python` blocks of a page share a namespace and an event loop, and may use top-level `await`.
- `console` blocks hold `$ command` lines, each followed by what it prints, in any order of lines.
  A line `...` stands for any further lines. A command that prints `error:` must fail; others must
  succeed, unless what they print is shown.
- `crpq` blocks must parse.

`<!-- not run -->` on the line before a block leaves it out.
"""

import ast
import asyncio
import inspect
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from crpq_store.errors import CrpqError
from crpq_store.syntax import parse_strict

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(
    r"^(?P<skip> *<!-- not run -->\s*\n)?(?P<indent> *)```(?P<kind>\w*).*\n"
    r"(?P<body>(?:.*\n)*?) *```$",
    re.MULTILINE,
)


def examples(text):
    """The language, first line number and text of each block that is meant to run."""
    for match in FENCE.finditer(text):
        if not match["skip"] and match["kind"] in ("python", "console", "crpq"):
            body = re.sub(f"(?m)^{match['indent']}", "", match["body"])
            yield match["kind"], text.count("\n", 0, match.start("body")) + 1, body


def commands(block):
    """Each command, which a backslash or an open quotation mark continues, and its output."""
    for session in re.split(r"(?m)^\$ ", block)[1:]:
        command, *lines = session.splitlines()
        while lines and subprocess.run(["sh", "-nc", command], capture_output=True).returncode:
            command += "\n" + lines.pop(0)
        while command.endswith("\\"):
            command += "\n" + lines.pop(0)
        yield command, lines


def words(lines):
    # Pages align with spaces what a pipe gets with tabs.
    return Counter(" ".join(line.split()) for line in lines if line.strip())


def run_console(block, place):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for command, shown in commands(block):
        done = subprocess.run(
            command,
            shell=True,
            env={**os.environ, "PATH": path},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        )
        context = f"{place}: $ {command}\n{done.stdout}"
        expected, printed = words(shown), words(done.stdout.splitlines())
        if expected.pop("...", 0):
            assert expected <= printed, context
        else:
            assert expected == printed, context
        if any(line.startswith("error:") for line in printed):
            assert done.returncode != 0, context
        elif not expected:
            assert done.returncode == 0, context


def run_page(text, name):
    namespace = {"__name__": "__main__"}
    with asyncio.Runner() as runner:
        for kind, line, block in examples(text):
            if kind == "crpq":
                parse_strict(block)
            elif kind == "console":
                run_console(block, f"{name}:{line}")
            else:
                source = "\n" * (line - 1) + block
                code = compile(source, name, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
                if inspect.iscoroutine(outcome := eval(code, namespace)):
                    runner.run(outcome)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(examples(page.read_text("utf-8")))],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page(page, scratch):
    run_page(page.read_text("utf-8"), str(page))


@pytest.mark.parametrize(
    "block",
    [
        "```console\n$ echo one\ntwo\n```",
        "```console\n$ echo one\ntwo\n...\n```",
        "```console\n$ false\n```",
        "```python\nimport asyncio\nawait asyncio.sleep(0)\nassert False\n```",
        "```crpq\nQ(X) :- \n```",
    ],
)
def test_a_wrong_example_fails_unless_it_is_marked(block, scratch):
    run_page(f"<!-- not run -->\n{block}\n", "page")
    with pytest.raises((AssertionError, CrpqError)):
        run_page(f"{block}\n", "page")
