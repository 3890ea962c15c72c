"""Ten copies of `social` against one, and a point query on a large graph against a small one."""

from __future__ import annotations

import asyncio
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.datasets import Query, open_workload, write_copies
from benchmarks.measure import (
    command_line,
    in_fresh_process,
    number,
    print_table,
    require_equal,
    time_query,
    verdict,
)
from crpq_store import GraphStore

_COPIES = 10
_MOST_GROWTH = 13
# Timing noise alone moves a query of microseconds by up to this much.
_INDEPENDENT = 1.5
_DEPTH = 14
_POINT_QUERY = 'Q(Y) :- above+("point:0", Y)'


class Run(NamedTuple):
    edges: int
    load_seconds: float
    query_seconds: float
    point_seconds: float
    load_bytes: int
    peak_bytes: int
    rows: list[int]


def _memory(field: str) -> int:
    """From Linux. `ru_maxrss` would not do, since a new process inherits its parent's."""
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _run(path: Path, queries: Sequence[Query], seconds: float) -> Run:
    async def run() -> Run:
        async with GraphStore() as store:
            idle, started = _memory("VmRSS"), time.perf_counter()
            edges = await store.load(path, header=False)
            load_seconds, load_bytes = time.perf_counter() - started, _memory("VmHWM") - idle
            await store.add_edges((f"point:{i}", "above", f"point:{i + 1}") for i in range(_DEPTH))
            point_seconds, table = await time_query(store, _POINT_QUERY, seconds)
            require_equal("the point query", table.num_rows, _DEPTH)
            total, rows = 0.0, []
            for query in queries:
                median, table = await time_query(store, query.text, seconds)
                total += median
                rows.append(table.num_rows)
                del table
            peak_bytes = _memory("VmHWM") - idle
            return Run(edges, load_seconds, total, point_seconds, load_bytes, peak_bytes, rows)

    return asyncio.run(run())


def main(arguments: Sequence[str] | None = None) -> None:
    quick = command_line(__doc__).parse_args(arguments).quick
    seconds = 0.005 if quick else 0.3
    with open_workload(quick) as workload:
        workload.keep(["social"])
        queries, runs = workload.queries, []
        for copies in (1, _COPIES):
            path = write_copies(workload.graphs["social"], copies, workload.scratch / "copies.tsv")
            runs.append(in_fresh_process(_run, path, queries, seconds))
    one, ten = runs
    for query, small, large in zip(queries, one.rows, ten.rows, strict=True):
        require_equal(query.name, large, small * (1 if query.kind == "anchored" else _COPIES))
        if query.recorded:
            require_equal(query.name, small, query.recorded.rows)

    rows = []
    for title, field, unit, most in [
        ("loading, s", "load_seconds", 1, _MOST_GROWTH),
        (f"its {len(queries)} queries, s", "query_seconds", 1, _MOST_GROWTH),
        ("peak memory in loading, MiB", "load_bytes", 2**20, _MOST_GROWTH),
        ("peak memory with the queries, MiB", "peak_bytes", 2**20, _MOST_GROWTH),
        (f"a point query of {_DEPTH} rows, µs", "point_seconds", 1e-6, _INDEPENDENT),
    ]:
        small, large = (getattr(run, field) / unit for run in runs)
        ratio = large / small if small else float("nan")
        rows.append(
            [title, *map(number, (small, large, ratio)), verdict(f"at most {most}", ratio <= most)]
        )
    print(f"`social`, of {workload.origin}. Memory is counted above that of the idle process.\n")
    print_table(["what", f"{one.edges:,} edges", f"{ten.edges:,} edges", "ratio", "target"], rows)


if __name__ == "__main__":
    main()
