"""A store that changes: the cost of a write, of a graph built bit by bit, and of reopening."""

from __future__ import annotations

import asyncio
import statistics
import time
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.datasets import Answer, Query, Workload, open_workload, read_edges, write_copies
from benchmarks.measure import (
    Stopwatch,
    command_line,
    milliseconds,
    number,
    print_table,
    require_equal,
    verdict,
)
from crpq_store import GraphStore

_BATCHES = 1000
_CLIENTS = 200
_ANCHORED = "Q(Y) :- parent{1,3}($leaf, Y)"


async def _write_and_query(edges: int, target: str, rounds: int) -> tuple[float, float]:
    """The mean seconds of a write, and of it and a query. A mean counts the rare large merge."""
    async with GraphStore() as store:
        # Half the edges make a binary tree, and the other half end at one hub.
        await store.add_edges((i, "parent", i // 2) for i in range(2, edges // 2))
        await store.add_edges((i, "parent", "hub") for i in range(edges // 2, edges + 2))
        await store.add_edges([("hub", "parent", 2)])
        await store.query(_ANCHORED, {"leaf": 9})
        picks = np.random.default_rng(0).integers(4, edges // 2, rounds).tolist()
        writing, started = 0.0, time.perf_counter()
        for turn, pick in enumerate(picks):
            leaf, before = f"leaf{turn}", time.perf_counter()
            await store.add_edges([(leaf, "parent", "hub" if target == "the hub" else pick)])
            writing += time.perf_counter() - before
            require_equal("the new leaf", len(await store.query(_ANCHORED, {"leaf": leaf})), 3)
        return writing / rounds, (time.perf_counter() - started) / rounds


async def _report_writes(quick: bool) -> None:
    sizes, rounds = ((200, 20_000), 50) if quick else ((20_000, 2_000_000), 10_000)
    rows = []
    for target in ("any vertex", "the hub"):
        (_, small), (write, large) = [await _write_and_query(n, target, rounds) for n in sizes]
        figures = map(number, (small * 1e6, large * 1e6, write * 1e6, large / small))
        rows.append([target, *figures, verdict("at most 2", large <= 2 * small)])
    print(f"Mean microseconds of {rounds:,} one-edge writes in memory, each with a query.\n")
    header = [f"{size:,} edges" for size in sizes]
    print_table(["write to", *header, "of which the write", "ratio", "target"], rows)


async def _time_both(stores: Sequence[GraphStore], query: Query, seconds: float) -> list[float]:
    """The stores take turns, so that they meet the same noise."""
    watches, answers = [Stopwatch(seconds) for _ in stores], {}
    while any(watch.wants_more() for watch in watches):
        for store, watch in zip(stores, watches, strict=True):
            with watch:
                table = (await store.query(query.text)).to_arrow()
            if store not in answers:
                answers[store] = Answer.of_table(table)
            del table
    for answer in answers.values():
        require_equal(query.name, answer, query.recorded or answers[stores[0]])
    return [watch.median for watch in watches]


async def _report_batches(workload: Workload, seconds: float) -> None:
    times = {}
    for path, queries in workload.by_graph():
        edges = read_edges(path)
        # In random order, so that every level holds every label.
        edges = edges.take(np.random.default_rng(0).permutation(len(edges)))
        async with GraphStore() as whole, GraphStore() as pieces:
            await whole.add_edges(edges)
            for start, stop in pairwise(np.linspace(0, len(edges), _BATCHES + 1, dtype=int)):
                columns = edges[start:stop].to_pydict().values()
                await pieces.add_edges(zip(*columns, strict=True))
            for query in queries:
                times[query.name] = await _time_both([whole, pieces], query, seconds)
    ratios = {name: pieces / whole for name, (whole, pieces) in times.items()}
    worst = max(ratios, key=ratios.__getitem__)
    columns = list(zip(*times.values(), strict=True))
    rows = []
    for title, (whole, pieces), target in [
        (f"all {len(times)} queries", map(sum, columns), True),
        ("their geometric mean", map(statistics.geometric_mean, columns), True),
        (f"the worst, {worst}", times[worst], False),
    ]:
        met = verdict("at most 1.5", pieces <= 1.5 * whole) if target else ""
        rows.append([title, milliseconds(whole), milliseconds(pieces), number(pieces / whole), met])
    print(f"Median milliseconds on {workload.origin}, with the edges in random order.\n")
    print_table(["what", "loaded at once", f"in {_BATCHES:,} batches", "ratio", "target"], rows)


async def _report_memory(quick: bool) -> None:
    count, label_counts = (20_000, (10, 100)) if quick else (2_000_000, (10, 10_000))
    rows = []
    for labels in label_counts:
        edges = np.random.default_rng(0).integers(0, [count // 5, labels, count // 5], (count, 3))
        async with GraphStore() as store:
            await store.add_edges(map(np.ndarray.tolist, edges))
            loaded = store._graph()
            most = 0.0
            for part in np.array_split(edges[: count // 5], 100):
                await store.remove_edges(part.tolist())
                most = max(most, store._graph().index_bytes / store._graph().edge_count)
        each = loaded.index_bytes / loaded.edge_count
        figures = map(number, (each, most, loaded.name_bytes / loaded.vertex_count))
        rows.append([f"{labels:,}", *figures, verdict("at most 24", max(each, most) <= 24)])
    print(f"Bytes of index for each of {count:,} random edges.\n")
    header = ["loaded", "at worst while a fifth are removed", "names, bytes a vertex", "target"]
    print_table(["labels", *header], rows)


async def _time_load(source: Path, path: Path | None, seconds: float) -> tuple[float, int]:
    watch = Stopwatch(seconds)
    while watch.wants_more():
        if path:
            path.unlink(missing_ok=True)
        async with GraphStore(path) as store:
            with watch:
                edges = await store.load(source, header=False)
    return watch.median, edges


async def _report_reopening(workload: Workload, seconds: float) -> None:
    source = write_copies(workload.graphs["social"], 1, workload.scratch / "plain.tsv")
    path = workload.scratch / "social.crpqdb"
    loads = {"into memory": await _time_load(source, None, seconds)}
    loads["into a store file"] = await _time_load(source, path, seconds)
    watch = Stopwatch(seconds)
    while watch.wants_more():
        with watch:
            store = await GraphStore(path).open()
        edges = (await store.stats()).edges
        await store.aclose()
    rows = []
    for title, (load, expected) in loads.items():
        require_equal("the edges after reopening", edges, expected)
        figures = [milliseconds(load), milliseconds(watch.median), number(load / watch.median)]
        rows.append([title, *figures, verdict("at least 5", load >= 5 * watch.median)])
    size = number(path.stat().st_size / edges)
    print(f"Median milliseconds for `social`, whose store file takes {size} bytes an edge.\n")
    print_table(["loading the TSV", "load", "reopen", "times faster", "target"], rows)


async def _report_commits(folder: Path, writes: int) -> None:
    async def client(store: GraphStore, name: int, turns: int) -> None:
        for turn in range(turns):
            await store.add_edges([(f"client{name}", "wrote", turn)])

    rows = []
    for clients, turns in ((1, writes), (_CLIENTS, max(1, 10 * writes // _CLIENTS))):
        path = folder / f"{clients}.crpqdb"
        async with GraphStore(path) as store:
            started = time.perf_counter()
            await asyncio.gather(*(client(store, name, turns) for name in range(clients)))
            rows.append([clients, number(clients * turns / (time.perf_counter() - started))])
        async with GraphStore(path, read_only=True) as store:
            require_equal("the writes kept", (await store.stats()).edges, clients * turns)
    print("One-edge writes to a store file, each synced before it returns.\n")
    print_table(["concurrent writers", "writes a second"], rows)


async def _run(parts: Sequence[str], quick: bool) -> None:
    with open_workload(quick) as workload:
        reports = {
            "writes": lambda: _report_writes(quick),
            "batches": lambda: _report_batches(workload, 0.002 if quick else 0.15),
            "memory": lambda: _report_memory(quick),
            "reopening": lambda: _report_reopening(workload, 0.005 if quick else 2),
            "commits": lambda: _report_commits(workload.scratch, 20 if quick else 2000),
        }
        for part in parts:
            await reports[part]()


def main(arguments: Sequence[str] | None = None) -> None:
    parts = ["writes", "batches", "memory", "reopening", "commits"]
    parser = command_line(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args(arguments)
    asyncio.run(_run(options.only, options.quick))


if __name__ == "__main__":
    main()
