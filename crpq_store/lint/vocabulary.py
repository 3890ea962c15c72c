"""The labels and vertices of a graph, as a writer of queries needs them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from crpq_store import suggest
from crpq_store.lint.analysis import Analysis
from crpq_store.syntax import print_name, print_vertex, tree
from crpq_store.syntax.diagnostics import Diagnostic, Edit, Fix, shorten
from crpq_store.syntax.printer import abbreviate

if TYPE_CHECKING:
    from crpq_store.graph import Graph

# Finding near names takes milliseconds, and so many unknown ones mean that the graph is wrong.
_MOST_UNKNOWN = 100
_CASE_BIT = 0x20


class Vocabulary:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._advice: dict[tuple[bool, str], tuple[str, list[str]]] = {}

    @cached_property
    def labels(self) -> dict[str, int]:
        """Each label's number of edges, the commonest first."""
        return dict(sorted(self.graph.label_counts().items(), key=lambda item: -item[1]))

    def vertices_starting(self, start: str, most: int) -> list[str]:
        """Up to `most` vertices that begin with `start`, in any ASCII case; short names first."""
        names, wanted = self.graph.vertex_names, start.encode(errors="replace")
        ids = self.graph.live_vertices()
        lengths = np.diff(names.offsets)
        ids = ids[lengths[ids] >= len(wanted)]
        # From the end, because IRIs share their beginnings.
        for index in reversed(range(len(wanted))):
            found = names.data[names.offsets[ids] + index]
            ids = ids[(found | _CASE_BIT) == (wanted[index] | _CASE_BIT)]
        if len(ids) > most:
            ids = ids[np.argpartition(lengths[ids], most)[:most]]
        matching = (name for name in names.take(ids) if name.lower().startswith(start.lower()))
        return sorted(matching, key=lambda name: (len(name), name))

    def unknown_names(self, analysis: Analysis) -> Iterator[Diagnostic]:
        """A warning, with corrections, at each label and constant that the graph lacks."""
        return islice(self._unknown_names(analysis), _MOST_UNKNOWN)

    def _unknown_names(self, analysis: Analysis) -> Iterator[Diagnostic]:
        prefixes: dict[str, str] = {}
        for section in analysis.sections:
            prefixes.update((prefix.name, prefix.iri) for prefix in section.reading.prefixes)
            for node in section.reading.names:
                is_label = isinstance(node, tree.Label)
                name = node.name if isinstance(node, tree.Label) else node.value
                if self._has(is_label, name):
                    continue
                message, near = self._advise(is_label, name)
                span, spell = section.locate(node.span), print_name if is_label else print_vertex
                fixes = tuple(
                    Fix(f"Change to {shorten(text, 80)}", Edit(span.start, span.end, text))
                    for text in (abbreviate(each, prefixes) or spell(each) for each in near)
                )
                code = "unknown-label" if is_label else "unknown-vertex"
                yield Diagnostic(code, message, span, "warning", fixes=fixes)

    def _has(self, is_label: bool, name: str) -> bool:
        find = self.graph.find_label if is_label else self.graph.find_vertex
        return find(name) is not None

    def _advise(self, is_label: bool, name: str) -> tuple[str, list[str]]:
        if (is_label, name) not in self._advice:
            graph = self.graph
            warning = suggest.unknown_label_warning if is_label else suggest.unknown_vertex_warning
            names = graph.label_names if is_label else graph.vertex_names
            near = suggest.nearest(name, names, lambda each: self._has(is_label, each))
            self._advice[is_label, name] = warning(graph, name), near
        return self._advice[is_label, name]
