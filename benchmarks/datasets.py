"""The graphs and queries to measure: the public ones if they are there, otherwise generated."""

from __future__ import annotations

import json
import os
import random
import sys
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from benchmarks.families import Edge

_CHECKSUM_ROWS = 1 << 18


class Answer(NamedTuple):
    """`checksum` is the sum over the rows of the CRC-32 of their names, joined by tabs."""

    rows: int
    checksum: int

    @staticmethod
    def of(columns: Sequence[pa.Array], rows: int) -> Answer:
        checksum, tab = 0, pa.scalar(b"\t", pa.large_binary())
        for start in range(0, rows if columns else 0, _CHECKSUM_ROWS):
            parts = [column.slice(start, _CHECKSUM_ROWS) for column in columns]
            parts = [part.cast(pa.large_string()).cast(pa.large_binary()) for part in parts]
            checksum += sum(map(zlib.crc32, pc.binary_join_element_wise(*parts, tab).to_pylist()))
        return Answer(rows, checksum)

    @staticmethod
    def of_table(table: pa.Table) -> Answer:
        return Answer.of(table.columns, table.num_rows)


class Query(NamedTuple):
    """On a generated graph no answer is `recorded`, and the engines check one another."""

    name: str
    graph: str
    kind: str
    text: str
    recorded: Answer | None = None


@dataclass
class Workload:
    """`graphs` are TSV files with no header. `scratch` is a folder that goes with the workload."""

    origin: str
    graphs: dict[str, Path]
    queries: list[Query]
    scratch: Path

    def add_graph(self, name: str, edges: Iterable[Edge]) -> Path:
        path = self.graphs[name] = self.scratch / f"{name}.tsv"
        with path.open("w", encoding="utf-8") as file:
            file.writelines("\t".join(edge) + "\n" for edge in edges)
        return path

    def keep(self, patterns: Sequence[str] | None) -> None:
        """Only the queries whose name, graph or kind matches a shell pattern."""
        self.queries = [
            query
            for query in self.queries
            if any(fnmatchcase(text, each) for each in patterns or "*" for text in query[:3])
        ]
        if not self.queries:
            sys.exit(f"no query's name, graph or kind matches {' or '.join(patterns or ())}")

    def by_graph(self) -> Iterator[tuple[Path, list[Query]]]:
        for name, path in self.graphs.items():
            if queries := [query for query in self.queries if query.graph == name]:
                yield path, queries


@contextmanager
def open_workload(quick: bool) -> Iterator[Workload]:
    folder = Path(os.environ.get("CRPQ_SHARED", Path(__file__).parents[2] / "shared"))
    with TemporaryDirectory(prefix="crpq-benchmark-") as scratch:
        if not quick and (folder / "workload.jsonl").exists():
            lines = (folder / "workload.jsonl").read_text("utf-8").splitlines()
            queries = [
                Query(
                    q["name"], q["graph"], q["kind"], q["query"], Answer(q["count"], q["checksum"])
                )
                for q in map(json.loads, lines)
            ]
            graphs = {query.graph: folder / f"graphs/{query.graph}.tsv.gz" for query in queries}
            yield Workload("the public graphs", graphs, queries, Path(scratch))
        else:
            workload = Workload("generated graphs", {}, list(_GENERATED_QUERIES), Path(scratch))
            workload.add_graph("taxonomy", taxonomy(400 if quick else 80_000))
            workload.add_graph("social", social(30 if quick else 1_500))
            yield workload


def read_edges(path: Path) -> pa.Table:
    """Columns `source`, `label` and `target`, as text."""
    names = ["source", "label", "target"]
    return pyarrow.csv.read_csv(
        path,
        pyarrow.csv.ReadOptions(column_names=names),
        pyarrow.csv.ParseOptions(delimiter="\t", quote_char=False),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )


def write_copies(source: Path, copies: int, path: Path) -> Path:
    """An uncompressed file of disjoint copies of a graph. The first keeps its names."""
    edges = read_edges(source)
    with path.open("wb") as file:
        for copy in range(copies):
            suffix = f"~{copy}" if copy else ""
            pieces = (edges["source"], f"{suffix}\t", edges["label"], "\t", edges["target"], suffix)
            for chunk in pc.binary_join_element_wise(*pieces, "\n", "").chunks:
                file.write("".join(chunk.to_pylist()).encode())
    return path


def taxonomy(concepts: int) -> list[Edge]:
    """A hierarchy some ten levels deep, with a few second parents, parts and topics."""
    rng, edges = random.Random(1), []
    for i in range(1, concepts):
        for _ in range(1 + (rng.random() < 0.05)):
            edges.append((f"c{i}", "is_a", f"c{rng.randint(i // 4, i // 2)}"))
        if i > 20 and rng.random() < 0.1:
            edges.append((f"c{i}", "part_of", f"c{rng.randrange(i // 2, i)}"))
        if rng.random() < 0.05:
            edges.append((f"c{i}", "topic", f"topic{rng.randrange(50)}"))
    rng.shuffle(edges)
    return edges


def social(people: int) -> list[Edge]:
    """Friends, with a few very popular ones; towns, interests, and threads of messages."""
    rng, edges = random.Random(2), []
    for i in range(people):
        for friend in {int(people * rng.random() ** 2) for _ in range(8)} - {i}:
            edges += [(f"p{i}", "knows", f"p{friend}"), (f"p{friend}", "knows", f"p{i}")]
        edges.append((f"p{i}", "lives_in", f"town{rng.randrange(people // 10)}"))
        edges += [(f"p{i}", "likes", f"tag{rng.randrange(200)}") for _ in range(5)]
    for i in range(people * people // 8):
        edges.append((f"m{i}", "written_by", f"p{int(people * rng.random() ** 2)}"))
        if i % 8:
            edges.append((f"m{i}", "reply_to", f"m{i - rng.randint(1, i % 8)}"))
    rng.shuffle(edges)
    return edges


_GENERATED_QUERIES = (
    Query("ancestors", "taxonomy", "anchored", 'Q(Y) :- is_a+("c399", Y)'),
    Query("is-a", "taxonomy", "anchored", 'Q() :- is_a+("c399", "c0")'),
    Query("kinds", "taxonomy", "anchored", 'Q(X) :- (!topic)+(X, "c5")'),
    Query("three-hops", "social", "anchored", 'Q(F) :- knows{1,3}("p20", F)'),
    Query("closure", "taxonomy", "pairs", "Q(X, Y) :- (is_a|part_of)+(X, Y)"),
    Query("wholes", "taxonomy", "pairs", "Q(X, W) :- is_a*(X, C), part_of+(C, W)"),
    Query("knows", "social", "pairs", "Q(X, Y) :- knows+(X, Y)"),
    Query("answered", "social", "pairs", "Q(A, B) :- ^written_by/reply_to+/written_by(A, B)"),
    Query("topics", "taxonomy", "tree", "Q(X, Y, T) :- is_a+(X, Y), topic(Y, T), part_of(X, _)"),
    Query("tastes", "social", "star", "Q(T, L, F) :- lives_in(P, T), likes(P, L), knows(P, F)"),
    Query("triangle", "social", "cyclic", "Q(A, B, C) :- knows(A, B), knows(B, C), knows(C, A)"),
    Query("kin", "taxonomy", "cyclic", "Q(X, Y) :- part_of+(X, Y), is_a+/^is_a(X, Y), X != Y"),
)
