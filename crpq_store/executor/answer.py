"""A query's answer on one graph: all of it, a batch at a time, or only its size."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from crpq_store.executor.analysis import Analysis
from crpq_store.executor.binding import Binding
from crpq_store.executor.blocks import Block, Column, TableCursor, new_columns
from crpq_store.executor.calibrate import Calibrated
from crpq_store.executor.determined import with_determined_columns
from crpq_store.executor.explore import Explorer
from crpq_store.executor.join import EVERYTHING
from crpq_store.executor.parts import Parts
from crpq_store.executor.prepared import Prepared
from crpq_store.executor.runtime import Job, Stage, leave_the_loop
from crpq_store.graph import Graph
from crpq_store.kernels.paths import Cursor, Meter

# The i-th of n disjoint shares of an answer.
Share: TypeAlias = tuple[int, int]

_CELL_BYTES = 4
# Batches start at this size and double, so that a short answer costs no large arrays.
_FIRST_BATCH_CELLS = 1 << 11
# A join of unknown size is listed in this many shares for each worker, since work is skewed.
_SHARES_PER_WORKER = 4


class Rows(NamedTuple):
    columns: list[Column]
    size: int


class Answer:
    """Making one is the first stage of a query: it binds the names and calibrates the rules."""

    def __init__(
        self,
        job: Job,
        graph: Graph,
        prepared: Prepared,
        params: Mapping[str, object],
        limit: int | None,
        share: Share | None,
        meter: Meter,
    ) -> None:
        self._job, self._prepared, self._share = job, prepared, share
        self._width = len(prepared.plan.columns)
        self._limit = limit if self._width or limit == 0 else 1
        self._binding = Binding(meter, graph, prepared, params)
        self.warnings = self._binding.warnings
        tuning = job.runtime.tuning
        self._calibrate(self._limit and tuning.sample + tuning.sample_per_row * self._limit, meter)

    async def complete_sample(self) -> None:
        """Calibrates in full, unless the sample already has as many rows as the limit."""
        if await self.count() != self._limit:
            await self._job.call(partial(self._calibrate, None))

    def _calibrate(self, sample: int | None, meter: Meter) -> None:
        self._rules: list[Calibrated] = []
        self.sampled = False
        for shape in self._prepared.shapes if self._limit != 0 else ():
            explorer = Explorer(meter, shape, self._binding, self._job.runtime.tuning, sample)
            rule = explorer.run()
            self.sampled |= explorer.sampled
            if rule is not None and self._share is not None:
                rule = _share_of(meter, rule, self._share)
            if rule is not None and not shape.joined:
                self._rules = [rule]
                break
            if rule is not None:
                self._rules.append(rule)
        # The rows, where calibration alone has found them.
        self.ready = self._read_domain(meter)

    def _read_domain(self, meter: Meter) -> Rows | None:
        if not self._rules:
            return Rows(new_columns(self._width, 0), 0)
        rule = self._rules[0]
        joined = rule.shape.rule.joined
        if not joined:
            return Rows([], 1)
        if len(self._rules) > 1 or rule.shape.bags or not len(joined) == self._width == 1:
            return None
        domain = rule.domains[joined[0]]
        if self._limit is not None and self._limit < len(domain):
            domain = domain.slice(meter, 0, self._limit)
        meter.spend(len(domain))
        column = np.empty(len(domain), np.int32)
        domain.copy_to(column)
        return Rows([column], len(domain))

    async def count(self, analysis: Analysis | None = None) -> int:
        if analysis:
            for rule in self._rules:
                analysis.add_rule(rule)
        if self.ready:
            return self.ready.size
        tuning = self._job.runtime.tuning
        room = tuning.query_room if self._limit is None else tuning.stream_room
        rules = self._rules
        if len(rules) == 1 and self._limit is None and not analysis:
            rules = [await self._job.call(partial(with_determined_columns, rules[0]))]
        parts = Parts(self._job, rules, room, self._limit, analysis)
        total = 0
        while self._limit is None or total < self._limit:
            left = None if self._limit is None else self._limit - total
            blocks = await parts.next(min(left or EVERYTHING, EVERYTHING))
            if blocks is None:
                break
            total += sum(
                await self._job.gather([partial(each.count, most=left) for each in blocks])
            )
            del blocks
        return total if self._limit is None else min(total, self._limit)

    def batches(self) -> Batches:
        room = self._job.runtime.tuning.stream_room
        parts = Parts(self._job, [] if self.ready else self._rules, room, self._limit)
        return Batches(self._job, parts, self._width, self._limit, self.ready)

    async def rows(self) -> Rows:
        """Every row. Each is written once, in its place, wherever the size is known beforehand."""
        job, width = self._job, self._width
        portions: list[_Portion] = []
        listed: list[Rows] = []
        if self._limit is not None:
            batches = self.batches()
            while batch := await batches.next():
                _reserve_listed(job, batch)
                listed.append(batch)
        else:
            parts = Parts(job, self._rules, job.runtime.tuning.query_room, None)
            while blocks := await parts.next():
                unsized: list[Stage[list[Rows]]] = []
                for block in blocks:
                    for start, stop, size in await job.call(partial(self._divide, block)):
                        if size is None:
                            unsized.append(partial(self._list, block, start, stop))
                        else:
                            job.account.reserve(size * width * _CELL_BYTES)
                            portions.append(_Portion(size, partial(_fill, block, start, stop)))
                listed += [batch for batches in await job.gather(unsized) for batch in batches]
        if len(listed) == 1 and not portions:
            return listed[0]
        portions += [_Portion(batch.size, partial(_copy, batch)) for batch in listed]
        total = sum(portion.size for portion in portions)
        columns = new_columns(width, total)
        await job.gather(_writers(portions, columns))
        return Rows(columns, total)

    def _divide(self, block: Block, meter: Meter) -> list[tuple[int, int, int | None]]:
        runtime = self._job.runtime
        rows = runtime.tuning.portion_cells // self._width + 1
        return block.portions(meter, rows, _SHARES_PER_WORKER * runtime.workers)

    def _list(self, block: Block, start: int, stop: int, meter: Meter) -> list[Rows]:
        cursor, cells = block.cursor(start, stop), _FIRST_BATCH_CELLS
        listed = []
        while True:
            batch, full = _read(cursor, self._width, cells // self._width + 1, meter)
            _reserve_listed(self._job, batch)
            listed += [batch] * bool(batch.size)
            if not full:
                return listed
            cells = min(2 * cells, self._job.runtime.tuning.portion_cells)


class Batches:
    """Reads parts in turn, each only when its rows are asked for."""

    def __init__(
        self, job: Job, parts: Parts, width: int, limit: int | None, ready: Rows | None
    ) -> None:
        self._job, self._parts, self._width, self._ready = job, parts, width, ready
        self._left = EVERYTHING if limit is None else min(limit, EVERYTHING)
        self._most_cells = job.runtime.tuning.batch_cells
        self._cells = min(_FIRST_BATCH_CELLS, self._most_cells)
        self._blocks: list[Block] = []
        self._cursor: Cursor | TableCursor | None = None

    async def next(self) -> Rows | None:
        """A non-empty batch, or None after the last."""
        if self._ready and self._ready.size:
            self._job.check()
            columns, size = self._ready
            taken = min(size, self._most_cells)
            self._ready = Rows([column[taken:] for column in columns], size - taken)
            return Rows([column[:taken] for column in columns], taken)
        while self._left:
            if self._cursor is None and not self._blocks:
                self._blocks = await self._parts.next(self._left) or []
                if not self._blocks:
                    break
            batch = await self._job.call(self._read)
            self._left -= batch.size
            self._cells = min(4 * self._cells, self._most_cells)
            if batch.size:
                return batch
        return None

    def _read(self, meter: Meter) -> Rows:
        if self._cursor is not None:
            # A cursor that is under way cannot start again.
            leave_the_loop(meter)
        cursor = self._cursor or self._blocks[-1].cursor()
        wanted = min(self._left, self._cells // max(self._width, 1) + 1)
        batch, full = _read(cursor, self._width, wanted, meter)
        self._cursor = cursor if full else None
        if not full:
            self._blocks.pop()
        return batch


class _Portion(NamedTuple):
    size: int
    write: partial[None]


def _writers(portions: list[_Portion], columns: list[Column]) -> list[Stage[None]]:
    writers: list[Stage[None]] = []
    start = 0
    for size, write in portions:
        writers.append(partial(write, columns, slice(start, start + size)))
        start += size
    return writers


def _fill(
    block: Block, start: int, stop: int, columns: list[Column], rows: slice, meter: Meter
) -> None:
    size = rows.stop - rows.start
    meter.expect(size * len(columns))
    if block.cursor(start, stop).fill(meter, [column[rows] for column in columns], size) != size:
        raise AssertionError("a join has fewer rows than it counted")


def _copy(batch: Rows, columns: list[Column], rows: slice, meter: Meter) -> None:
    meter.spend(batch.size * len(columns))
    for source, target in zip(batch.columns, columns, strict=True):
        target[rows] = source


def _read(cursor: Cursor | TableCursor, width: int, wanted: int, meter: Meter) -> tuple[Rows, bool]:
    """The cursor's next rows, and whether there were as many as wanted."""
    columns = new_columns(width, wanted)
    size = cursor.fill(meter, columns, wanted)
    if size < wanted:
        columns = [column[:size].copy() for column in columns]
    return Rows(columns, size), size == wanted


def _reserve_listed(job: Job, batch: Rows) -> None:
    # Twice, for the batch and for its place in the result.
    job.account.reserve(2 * batch.size * len(batch.columns) * _CELL_BYTES)


def _share_of(meter: Meter, rule: Calibrated, share: Share) -> Calibrated | None:
    head = rule.shape.rule.head
    if not head:
        return rule if share[0] == 0 else None
    return rule.restrict(meter, head[0], rule.domains[head[0]].share(meter, *share))
