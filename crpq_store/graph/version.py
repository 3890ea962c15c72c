"""One immutable version of a graph, and how the next one is made from it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crpq_store.errors import LimitError
from crpq_store.graph.arrays import Arrays, Ids, pack, unpack
from crpq_store.graph.levels import NO_EDGES, Level, Run, first_to_merge, merge, net_change
from crpq_store.kernels.index import (
    MAX_EDGES,
    Batch,
    Index,
    NameTable,
    Tally,
    build_index,
    select_edges,
)

# What a name costs beside its text: an offset, a tally and its share of the hash table.
NAME_OVERHEAD = 32
# Unused names below this many bytes are not worth renumbering for.
TOLERATED_WASTE = 1 << 16


class Change(NamedTuple):
    """A batch to add, or to remove."""

    batch: Batch
    removes: bool = False


class Graph:
    """A set of edges that never changes and that any thread may read.

    A version shares its runs and name tables with the versions made from it. Only one thread at a
    time may make new ones from the same family. Ids hold within a version only.
    """

    def __init__(self, vertices: NameTable | None = None, labels: NameTable | None = None) -> None:
        """A graph with no edges."""
        self._vertex_table = vertices or NameTable()
        self._label_table = labels or NameTable()
        self.vertex_names = self._vertex_table.view()
        self.label_names = self._label_table.view()
        self.id_limit = len(self.vertex_names)
        self.levels: tuple[Level, ...] = ()
        self.vertex_count = 0
        self.edge_count = 0
        self._degrees = self._label_sizes = Tally()
        self._live_vertices: Ids | None = None

    @classmethod
    def from_edges(cls, edges: Iterable[object]) -> Graph:
        batch = Batch()
        batch.add_rows(edges)
        return cls().add(batch)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Graph:
        """The inverse of `to_arrays`. Raises DataError if the arrays describe no graph."""
        edges, vertices, labels = unpack(arrays)
        return cls(vertices, labels)._push(edges, removes=False)

    def to_arrays(self) -> Arrays:
        """The live edges and names, renumbered without gaps."""
        return pack(self._live_edges(), self.vertex_names, self.label_names, self.live_vertices())

    def find_vertex(self, name: str) -> int | None:
        """The id of the vertex, if an edge touches it."""
        found = self.vertex_names.find(name)
        return found if found is not None and self._degrees[found] else None

    def find_label(self, name: str) -> int | None:
        """The id of the label, if an edge has it."""
        found = self.label_names.find(name)
        return found if found is not None and self._label_sizes[found] else None

    def live_vertices(self) -> Ids:
        """The ids of all vertices, in order. The array is shared and read-only."""
        if self._live_vertices is None:
            self._live_vertices = self._degrees.used_ids()
        return self._live_vertices

    def label_counts(self) -> dict[str, int]:
        names, sizes = self.label_names, self._label_sizes
        return {names[label]: sizes[label] for label in map(int, sizes.used_ids())}

    def edge_batches(self, size: int) -> Iterator[tuple[Ids, Ids, Ids]]:
        """All edges as (sources, labels, targets), at most `size` at a time."""
        labels, starts, sources, targets = self._live_edges().columns()
        for start in range(0, len(sources), size):
            stop = min(start + size, len(sources))
            stretches = np.searchsorted(starts, np.arange(start, stop), side="right") - 1
            yield sources[start:stop], labels[stretches], targets[start:stop]

    @property
    def index_bytes(self) -> int:
        return sum(run.nbytes for level in self.levels for run in level.runs)

    @property
    def name_bytes(self) -> int:
        """The memory of the names: their text, hash tables and tallies."""
        both = (self.vertex_names, self.label_names)
        return sum(names.nbytes + 4 * len(names) for names in both)

    def add(self, batch: Batch) -> Graph:
        """The version with these edges too, in a level of their own until it is `tidied`."""
        if not self.edge_count:
            adopted = Graph(batch.vertices, batch.labels)
            return adopted._push(Run(build_index(batch.sorted_edges())), removes=False)
        edges = batch.sorted_edges(
            self._vertex_table.intern_all(batch.vertices.view()),
            self._label_table.intern_all(batch.labels.view()),
        )
        return self._push(self._select(edges, live=False), removes=False)

    def remove(self, batch: Batch) -> Graph:
        """The version without these edges, which are tombstones until it is `tidied`."""
        edges = batch.sorted_edges(
            self.vertex_names.find_all(batch.vertices.view()),
            self.label_names.find_all(batch.labels.view()),
        )
        return self._push(self._select(edges, live=True), removes=True)

    def apply(self, change: Change) -> Graph:
        return self.remove(change.batch) if change.removes else self.add(change.batch)

    def upkeep(self) -> int:
        """About how many edges and names `tidied` would copy."""
        if self._is_wasteful() or self._vertex_table.is_crowded() or self._label_table.is_crowded():
            text_bytes = self.vertex_names.text_bytes + self.label_names.text_bytes
            names = self.id_limit + len(self.label_names) + text_bytes // NAME_OVERHEAD
            return names + sum(level.size for level in self.levels)
        merging = self.levels[first_to_merge(self.levels) :]
        return sum(level.size for level in merging) if len(merging) > 1 else 0

    def tidied(self) -> Graph:
        """The same edges, in few levels and with few unused names."""
        if self._is_wasteful():
            return Graph.from_arrays(self.to_arrays())
        self._vertex_table.make_room()
        self._label_table.make_room()
        return self.merged(first_to_merge(self.levels))

    def merged(self, first: int = 0) -> Graph:
        """The same edges, with the levels from `first` on made into one."""
        if first >= len(self.levels) - 1:
            return self
        return self._successor(self.levels[:first] + merge(self.levels[first:]))

    def _is_wasteful(self) -> bool:
        """Renumbering copies the whole graph, so it waits for waste in proportion to that."""
        vertices, labels = self.vertex_names, self.label_names
        held = vertices.text_bytes + labels.text_bytes
        held += NAME_OVERHEAD * (self.id_limit + len(labels))
        needed = self._degrees.text_bytes + self._label_sizes.text_bytes
        needed += NAME_OVERHEAD * (self.vertex_count + self._label_sizes.used)
        return held - needed > TOLERATED_WASTE + needed // 2 + 2 * self.edge_count

    def _live_edges(self) -> Index:
        return net_change(self.levels, backward=False)[0]

    def _select(self, edges: Ids, *, live: bool) -> Run:
        indexes = [run.forward for level in self.levels for run in level.runs]
        return Run(build_index(select_edges(edges, indexes, live)))

    def _push(self, run: Run, *, removes: bool) -> Graph:
        edges = run.forward
        if not edges.edge_count:
            return self
        sign = -1 if removes else 1
        edge_count = self.edge_count + sign * edges.edge_count
        if edge_count > MAX_EDGES:
            raise LimitError("a graph holds at most 2^31 - 1 edges")
        graph = self._successor((*self.levels, Level(NO_EDGES, run) if removes else Level(run)))
        graph._degrees = self._degrees.with_ends(edges, run.backward, sign, graph.vertex_names)
        graph._label_sizes = self._label_sizes.with_labels(edges, sign, graph.label_names)
        graph.vertex_count, graph.edge_count = graph._degrees.used, edge_count
        return graph

    def _successor(self, levels: tuple[Level, ...]) -> Graph:
        # Names that a failed write left in the tables come along unused, and count as waste.
        graph = Graph(self._vertex_table, self._label_table)
        graph.levels = levels
        graph._degrees, graph._label_sizes = self._degrees, self._label_sizes
        graph.vertex_count, graph.edge_count = self.vertex_count, self.edge_count
        return graph
