"""How long an edit takes to show its diagnostics, through a real server on standard input."""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from benchmarks.editor_client import Editor

TARGET_SECONDS = 0.050

_PATHS = ["knows+", "(knows|^likes){1,3}", "part_of*/kind", "ex:cites", "!likes", "kind"]


def rule(random: Random, number: int) -> str:
    """A tree of two to six atoms, anchored at a constant."""
    size = random.randint(2, 6)
    atoms = [f"{random.choice(_PATHS)}(V{random.randrange(n)}, V{n})" for n in range(1, size)]
    head = ", ".join(f"V{n}" for n in sorted(random.sample(range(size), min(size, 3))))
    return f'# Query {number}.\nQ{number}({head}) :- {", ".join(atoms)}, kind(V0, "v{number}").\n'


def measure(editor: Editor, uri: str, edits: int, text_of: Callable[[int], str]) -> list[float]:
    """The seconds that each edit takes. No two of the texts are the same."""
    seconds = []
    for number in range(edits):
        text = text_of(number)
        start = time.perf_counter()
        editor.change(uri, text)
        seconds.append(time.perf_counter() - start)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few edits, as a smoke test")
    edits = 5 if parser.parse_args().quick else 100
    random = Random(0)
    rules = [rule(random, number) for number in range(200)]
    prefix = "prefix ex: <http://example.org/>\n"
    text = prefix + "".join(rules)
    typed = 'New(X, Z) :- (knows|^likes){1,3}(X, Y), part_of*/kind(Y, Z), kind(Z, "v1"), X != Z.\n'

    def typing(number: int) -> str:
        whole, part = divmod(number, len(typed))
        new = typed * whole + typed[: part + 1]
        return "".join([prefix, *rules[:100], new, "\n", *rules[100:]])

    cases: dict[str, Callable[[int], str]] = {
        "typing a rule in the middle": typing,
        "a new line at the top, which moves every rule": lambda n: "\n" * (n + 1) + text,
        "changing a prefix that many rules use": lambda n: text.replace(".org/", f".org/{n}", 1),
        "typing a rule, with a graph": lambda n: "# graph: edges.tsv\n" + typing(n),
        "replacing every rule at once": lambda n: text.replace("V", f"V{n}_"),
    }
    print("| edit to a file of 200 rules | median | slowest | slowest / 50 ms | target |")
    print("|---|---|---|---|---|")
    with TemporaryDirectory() as folder:
        labels = ["knows", "likes", "part_of", "kind", "http://example.org/cites"]
        edges = (f"v{n}\t{labels[n % 5]}\tv{n // 2}\n" for n in range(10_000))
        Path(folder, "edges.tsv").write_text("".join(edges))
        editor = Editor()
        try:
            for index, (title, text_of) in enumerate(cases.items()):
                uri = Path(folder, f"{index}.crpq").as_uri()
                editor.open(uri, text_of(edits))
                if text_of(0).startswith("# graph:"):
                    editor.diagnostics(uri)  # They come again once the graph is read.
                seconds = measure(editor, uri, edits, text_of)
                median, slowest = statistics.median(seconds), max(seconds)
                print(
                    f"| {title} | {median * 1e3:.0f} ms | {slowest * 1e3:.0f} ms "
                    f"| {slowest / TARGET_SECONDS:.2f} | at most 1 |"
                )
        finally:
            editor.close()


if __name__ == "__main__":
    main()
