"""One file: a text of queries, or Python source with queries in its strings."""

from __future__ import annotations

import os
import re
from bisect import bisect_right
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from crpq_store.errors import DataError
from crpq_store.lint.analysis import Analysis, Readings
from crpq_store.lint.literals import Literal, query_literals
from crpq_store.lint.remarks import PLAN
from crpq_store.syntax.diagnostics import Diagnostic, Lines, Span, shorten

if TYPE_CHECKING:
    from crpq_store.lint.vocabulary import Vocabulary

PYTHON_SUFFIXES = (".py", ".pyi", ".pyw")

# A server's address, a URL or a Windows share: reading any of them would contact a host.
_REMOTE = re.compile(r"unix:|[A-Za-z][A-Za-z0-9+.-]+://|[/\\]{2}")


@dataclass(frozen=True, slots=True)
class Region:
    """A text of queries within a file: all of it, or the value of `literal`."""

    analysis: Analysis
    literal: Literal | None
    lines: Lines

    def place(self, start: int, end: int) -> Span:
        """Where a stretch of the queries' text is written in the file."""
        if self.literal is None:
            return self.lines.span(start, end)
        starts, ends = self.literal.starts, self.literal.ends
        last = ends[end - 1] if end else starts[0]
        return self.lines.span(starts[start] if start < end else last, last)

    def offset_of(self, offset: int) -> int | None:
        """The place in the queries' text of a place in the file, if it is inside."""
        if self.literal is None:
            return offset
        index = bisect_right(self.literal.starts, offset) - 1
        return index if index >= 0 and offset < self.literal.ends[index] else None


class Source:
    """`earlier` is the same file before an edit; what the edit left alone is not read again."""

    def __init__(self, text: str, *, python: bool = False, earlier: Source | None = None) -> None:
        self.text = text
        self.python = python
        self.regions: list[Region]
        readings: Readings = {}
        for region in earlier.regions if earlier else ():
            readings.update(region.analysis.readings)
        if python:
            self.lines = Lines(text)
            self.regions = [
                Region(Analysis(literal.text, readings), literal, self.lines)
                for literal in query_literals(text)
            ]
        else:
            analysis = Analysis(text, readings)
            self.lines = analysis.lines
            self.regions = [Region(analysis, None, self.lines)]

    def graph_path(self, folder: Path, default: str | None, default_folder: Path) -> Path | None:
        """The graph that the first `# graph:` comment names, or else the default.

        Raises `DataError` if that is not a local path. The file system is not consulted.
        """
        named = self._graph_comment()
        written = named[0] if named else default
        if not written or not self.regions:
            return None
        if len(written) > 2 and written[0] == written[-1] and written[0] in "\"'":
            written = written[1:-1]
        if _REMOTE.match(written) or "\0" in written:
            raise DataError("not a local file; name an edge file or a store file", shorten(written))
        return Path(folder if named else default_folder, os.path.expanduser(written))

    def diagnostics(
        self, graph: Vocabulary | str | None = None, *, plans: bool = True
    ) -> list[Diagnostic]:
        """All of them, in order. `graph` is the file's graph, or why it could not be read."""
        found: list[Diagnostic] = []
        for region in self.regions:
            own = [each for each in region.analysis.diagnostics if plans or each.code != PLAN]
            if graph is not None and not isinstance(graph, str):
                own += graph.unknown_names(region.analysis)
            if region.literal:
                # A fix would need escaping for the string that it lands in.
                own = [replace(each, fixes=()).moved(region.place) for each in own]
            found += own
        if isinstance(graph, str) and self.regions:
            named = self._graph_comment()
            span = named[1] if named else self.regions[0].place(0, 0)
            message = f"names are not checked, because the graph cannot be read: {graph}"
            found.append(Diagnostic("graph", message, span, "warning"))
        return sorted(found, key=lambda each: each.span.start)

    def _graph_comment(self) -> tuple[str, Span] | None:
        for region in self.regions:
            for value, span in region.analysis.directives("graph"):
                return value, region.place(span.start, span.end)
        return None
