"""python-graphblas: Boolean matrix products, for a body that is one chain of atoms."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import NamedTuple

import graphblas as gb
import numpy as np

from benchmarks.peers.base import NumberedGraph, Peer
from crpq_store.planner import RulePlan
from crpq_store.planner.decompose import decompose
from crpq_store.planner.query_graph import QueryGraph
from crpq_store.syntax import tree


class _Chain(NamedTuple):
    """A walk along `path`, between vertices or (for None) variables of the head."""

    path: tree.Path
    start: int | None
    end: int | None
    against_head: bool


class Engine(Peer):
    def __init__(self, graph: NumberedGraph) -> None:
        super().__init__(graph)
        self._size = len(graph.names)
        self._identity = gb.Vector.from_scalar(True, self._size).diag()
        self._matrices: dict[tuple[frozenset[int], bool, bool], gb.Matrix] = {}
        self._deadline = 0.0

    def translate(self, rule: RulePlan) -> list[_Chain]:
        anchors = {
            number: self.graph.vertex(variable.anchor.value)
            for number, variable in enumerate(rule.variables)
            if variable.anchor
        }
        ends = (*rule.head, *anchors)
        if len(ends) != 2 or not rule.acyclic or rule.rule.inequalities or -1 in anchors.values():
            return []
        _, (bag, *_) = decompose(QueryGraph(len(rule.variables), rule.atoms), ends)
        if not bag.links or len(bag.links[0].steps) < len(rule.atoms):
            return []
        link = bag.links[0]
        parts = [(rule.atoms[atom].node.path, backward) for atom, backward in link.steps]
        path = tree.Sequence(tuple(tree.Inverse(p) if backward else p for p, backward in parts))
        ways = [(path, link.source, link.target), (tree.Inverse(path), link.target, link.source)]
        return [
            _Chain(way, anchors.get(start), anchors.get(end), start != ends[0])
            for way, start, end in ways
            if start in anchors or not anchors
        ]

    def run(self, chain: _Chain, timeout: float):
        self._deadline = time.perf_counter() + timeout
        start = (
            None
            if chain.start is None
            else gb.Vector.from_coo([chain.start], True, size=self._size)
        )
        reached = self._walk(start, chain.path, False)
        reached.wait()
        return reached

    def columns(self, chain: _Chain, result) -> tuple[Sequence[np.ndarray], int]:
        if chain.end is not None:
            return [], int(chain.end in result)
        ids = [column.astype(np.int32) for column in result.to_coo(values=False)[:-1]]
        return ids[::-1] if chain.against_head else ids, result.nvals

    def _walk(self, start, path: tree.Path, backward: bool):
        """`start`, a vector or matrix, times the matrix of `path`. None is the identity."""
        match path:
            case tree.Inverse(inner):
                return self._walk(start, inner, not backward)
            case tree.Sequence(parts):
                for part in parts[::-1] if backward else parts:
                    start = self._walk(start, part, backward)
                return start
            case tree.Alternative(parts):
                return self._union([self._walk(start, part, backward) for part in parts])
            case tree.Repeat(inner, low, high):
                return self._repeat(start, self._walk(None, inner, backward), low, high)
            case tree.Label(name):
                steps = [self._matrix({self.graph.label(name)}, False, backward)]
            case tree.Wildcard():
                steps = [self._matrix(set(), True, backward)]
            case tree.NegatedSet(ahead, behind):
                steps = [
                    self._matrix({self.graph.label(label.name) for label in labels}, True, turned)
                    for labels, turned in ((ahead, backward), (behind, not backward))
                    if labels
                ]
            case _:
                steps = [self._identity]
        return self._times(start, self._union(steps))

    def _repeat(self, start, step: gb.Matrix, low: int, high: int | None):
        for _ in range(low):
            start = self._times(start, step)
        frontier = self._identity if start is None else start
        reached = frontier.dup()
        for _ in range(self._size if high is None else high - low):
            frontier = self._times(frontier, step, mask=~reached.S)
            if frontier.nvals == 0:
                break
            reached(gb.binary.any) << frontier
        return reached

    def _times(self, left, right: gb.Matrix, mask=None):
        if time.perf_counter() > self._deadline:
            raise TimeoutError
        if left is None:
            return right
        product = left.vxm if isinstance(left, gb.Vector) else left.mxm
        return product(right, gb.semiring.any_pair[bool]).new(mask=mask)

    def _union(self, parts):
        union = parts[0]
        for part in parts[1:]:
            union = union.ewise_add(part, gb.binary.any).new()
        return union

    def _matrix(self, labels: set[int], negated: bool, backward: bool) -> gb.Matrix:
        """Kept, like an index: only the run that warms up pays for it."""
        key = frozenset(labels), negated, backward
        if key not in self._matrices:
            chosen = np.isin(self.graph.labels, list(labels), invert=negated)
            ends = [self.graph.sources[chosen], self.graph.targets[chosen]]
            self._matrices[key] = gb.Matrix.from_coo(
                *(ends[::-1] if backward else ends), True, nrows=self._size, ncols=self._size
            )
        return self._matrices[key]
