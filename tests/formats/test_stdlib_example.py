import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from crpq_store import GraphStore, plan

from .reading import read

SCRIPT = Path(__file__).parents[2] / "examples/stdlib_graph.py"
LIBRARY = {
    "re.py": "raise SystemExit('must be parsed, not run')",
    "shop/__init__.py": "from .errors import *",
    "shop/errors.py": "import re\nclass Error(IOError): pass\nclass Bad(Error, ValueError): pass",
    "till.py": "import shop as s\nclass Short(s.Bad): pass",
    "lazy.py": "def f():\n  import re\nif __name__ == '__main__':\n  import till",
    "test/test_till.py": "import till",
}


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(SCRIPT))


async def test_answers_on_a_small_library(example, tmp_path):
    for name, source in LIBRARY.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(source)
    async with GraphStore() as store:
        await store.add_edges(example["edges_of"](example["parse_library"](tmp_path)))
        dependents, caught, both = [
            set(await store.query(q)) for q in example["QUESTIONS"].values()
        ]
    assert dependents == {("shop",), ("shop.errors",), ("till",)}
    assert {name for (name,) in caught if "builtins" not in name} == {
        "shop.errors.Bad",
        "till.Short",
    }
    assert both == {("shop.errors", "shop.errors.Error", "builtins.ValueError")}


def test_one_question_has_contraction_width_one(example):
    assert [plan(text).contraction_width for text in example["QUESTIONS"].values()] == [0, 0, 1]


def test_it_runs_on_the_real_library(tmp_path):
    command = [sys.executable, SCRIPT, "--save", tmp_path / "a.tsv", "json", "email"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "contraction width 1" in output
    assert "email.errors  email.errors.MessageError  builtins.TypeError" in output
    assert ("json", "imports", "json.decoder") in read(tmp_path / "a.tsv")
