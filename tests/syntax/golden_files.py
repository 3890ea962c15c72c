"""Golden files: `=== title`, an input, `---`, and what is expected.

To add a case, write its title and input, run the tests with CRPQ_UPDATE_GOLDEN=1, and read the
difference.
"""

import os
import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent / "golden"
CASE = re.compile(r"^=== ([^\n]*)\n(.*?)(?:\n---\n(.*?))?\n*(?=^=== |\Z)", re.M | re.S)


def cases(name):
    text = (FOLDER / name).read_text(encoding="utf-8")
    return [
        pytest.param(source, expected, id=title) for title, source, expected in CASE.findall(text)
    ]


def compare(name, source, expected, actual):
    actual = actual.rstrip("\n")
    if os.environ.get("CRPQ_UPDATE_GOLDEN") and actual != expected:
        path = FOLDER / name
        blocks = [
            f"=== {title}\n{given}\n---\n{actual if given == source else old}\n"
            for title, given, old in CASE.findall(path.read_text(encoding="utf-8"))
        ]
        path.write_text("\n".join(blocks), encoding="utf-8")
    assert actual == expected
