"""Where every reader puts its edges, its bad rows and its remarks."""

from __future__ import annotations

from typing import NamedTuple

from crpq_store.errors import DataError
from crpq_store.formats.options import Check, ReadOptions, option
from crpq_store.graph import Batch

#: No reader holds more than this of one unfinished row. Three longest names fit, fully escaped.
MAX_ROW_BYTES = 20 << 20
TOO_LONG = "a field is longer than the limit of 1 MiB"


class Loaded(NamedTuple):
    """The edges read, the number of bad rows left out, and what the user should be told."""

    batch: Batch
    skipped: int
    notes: list[str]


class Sink:
    """Collects one input. `name` is None for an object in memory, whose places are rows."""

    def __init__(self, name: str | None, options: ReadOptions, check: Check) -> None:
        if options.label is not None:
            Batch().add("a", options.label, "b")  # raises if no edge can have that label
        self.name = name
        self.options = options
        self.check = check
        self.batch = Batch()
        #: False for a file that has rows and no lines.
        self.has_lines = True
        self._notes: dict[str, None] = {}
        self._skipped = 0
        self._first_skipped = ""

    def add(self, source: object, label: object, target: object, line: int) -> bool:
        """Add an edge, or reject its row and return False."""
        try:
            self.batch.add(source, label, target)
        except DataError as error:
            self.reject(error.cause, line)
            return False
        return True

    def reject(self, cause: str, line: int, count: int = 1) -> None:
        """Report `count` bad rows, the first of them on `line`."""
        if not self.options.skip_bad_rows:
            raise self.error(
                f"{cause}. To leave out bad rows, use {option('skip_bad_rows', True)}", line
            )
        if not self._skipped:
            unit = "line" if self.name and self.has_lines else "row"
            self._first_skipped = f"{unit} {line}: {cause}"
        self._skipped += count

    def error(self, cause: str, line: int | None = None) -> DataError:
        if line is not None and not self.has_lines:
            return DataError(f"row {line}: {cause}", self.name)
        return DataError(cause, self.name, line)

    def note(self, remark: str, line: int | None = None) -> None:
        self._notes[str(self.error(remark, line))] = None

    def finish(self) -> Loaded:
        if self._skipped:
            rows = "1 bad row, at" if self._skipped == 1 else f"{self._skipped:,} bad rows, from"
            self.note(f"skipped {rows} {self._first_skipped}")
        elif self.name and not len(self.batch):
            self.note("holds no edges")
        return Loaded(self.batch, self._skipped, list(self._notes))
