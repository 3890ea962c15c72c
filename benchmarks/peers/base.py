"""What every peer is given, what it must offer, and how it is timed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.datasets import Answer, Query, read_edges
from benchmarks.measure import Stopwatch
from crpq_store.planner import QueryPlan, RulePlan, plan_query
from crpq_store.syntax import tree

PEERS = {"duckdb": "sql", "oxigraph": "sparql", "graphblas": "matrices"}


class Outcome(NamedTuple):
    """A time and an answer; or neither, and a word for why not."""

    seconds: float | None = None
    answer: Answer | None = None
    failure: str = ""


class NumberedGraph:
    """Distinct edges as three integer columns. `mentioned` are the labels that queries name."""

    def __init__(self, path: Path, mentioned: Iterable[str]) -> None:
        edges = read_edges(path).group_by(["source", "label", "target"]).aggregate([])
        ends = pa.concat_arrays([*edges["source"].chunks, *edges["target"].chunks])
        vertices, labels = (
            ends.dictionary_encode(),
            edges["label"].combine_chunks().dictionary_encode(),
        )
        self.names = vertices.dictionary
        self.sources, self.targets = np.split(vertices.indices.to_numpy(), 2)
        self.labels = labels.indices.to_numpy()
        self._label_ids = {name: i for i, name in enumerate(labels.dictionary.to_pylist())}
        self.mentioned = {self.label(name) for name in mentioned}

    def label(self, name: str) -> int:
        """An unknown label gets an id that no edge has."""
        return self._label_ids.setdefault(name, len(self._label_ids))

    def vertex(self, name: str) -> int:
        """-1 if there is none."""
        return pc.index(self.names, name).as_py()


class Peer(ABC):
    def __init__(self, graph: NumberedGraph) -> None:
        self.graph = graph

    @abstractmethod
    def translate(self, rule: RulePlan) -> Sequence[Any]:
        """The ways to put a rule to this engine, of which the fastest counts; perhaps none."""

    @abstractmethod
    def run(self, translation: Any, timeout: float) -> Any:
        """The part that is timed. Raises TimeoutError."""

    @abstractmethod
    def columns(self, translation: Any, result: Any) -> tuple[Sequence[Any], int]:
        """The id columns of what `run` gave, and its number of rows."""

    def measure(self, translation: Any, timeout: float, seconds: float) -> Outcome:
        watch = Stopwatch(seconds)
        try:
            while watch.wants_more():
                result = None
                with watch:
                    result = self.run(translation, timeout)
        except TimeoutError:
            return Outcome(failure="timeout")
        ids, rows = self.columns(translation, result)
        names = [pa.DictionaryArray.from_arrays(pa.array(each), self.graph.names) for each in ids]
        return Outcome(watch.median, Answer.of(names, rows))


def measure_peer(
    name: str, path: Path, queries: Sequence[Query], timeout: float, seconds: float
) -> list[Outcome]:
    plans = [plan_query(query.text) for query in queries]
    graph = NumberedGraph(path, (label for plan in plans for label in plan.labels))
    peer = import_module(f"benchmarks.peers.{PEERS[name]}").Engine(graph)
    return [_best(peer, plan, timeout, seconds) for plan in plans]


def _best(peer: Peer, plan: QueryPlan, timeout: float, seconds: float) -> Outcome:
    best = Outcome(failure="n/a")
    if len(plan.rules) > 1 or plan.parameters:
        return best
    for translation in peer.translate(plan.rules[0]):
        patience = timeout if best.seconds is None else min(timeout, 2 * best.seconds + 0.1)
        outcome = peer.measure(translation, patience, seconds)
        if best.seconds is None or (outcome.seconds or timeout) < best.seconds:
            best = outcome
    return best


def is_one_step(path: tree.Path) -> bool:
    """Whether a path is a choice among single edges."""
    longer = tree.Sequence | tree.Repeat | tree.Empty
    return not any(isinstance(node, longer) for node in tree.walk(path))
