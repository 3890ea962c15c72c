"""The longest time for which heavy calls keep another task from the event loop."""

from __future__ import annotations

import asyncio
import gc
import time
from collections.abc import Awaitable, Sequence

from benchmarks.datasets import Workload, open_workload, taxonomy
from benchmarks.measure import command_line, milliseconds, print_table, verdict
from crpq_store import GraphStore

_TICK = 0.001
_TARGET = 0.020


async def longest_stall(work: Awaitable[object]) -> float:
    """How late, at worst, a task that sleeps a millisecond at a time wakes while `work` runs."""
    task, longest = asyncio.ensure_future(work), 0.0
    while not task.done():
        before = time.perf_counter()
        await asyncio.sleep(_TICK)
        longest = max(longest, time.perf_counter() - before - _TICK)
    task.result()
    return longest


async def _query(store: GraphStore, text: str) -> None:
    (await store.query(text)).to_arrow()


async def _stream(store: GraphStore, text: str) -> None:
    async with store.stream(text) as rows:
        async for batch in rows.batches():
            batch.to_arrow()


async def _measure(workload: Workload, quick: bool) -> dict[str, tuple[float, str]]:
    worst: dict[str, tuple[float, str]] = {}

    async def watch(call: str, subject: str, work: Awaitable[object]) -> None:
        worst[call] = max(worst.get(call, (0.0, "")), (await longest_stall(work), subject))

    edges = taxonomy(400 if quick else 400_000)
    # A full collection of the benchmark's own objects would be counted against the store.
    gc.collect()
    gc.freeze()
    await watch("nothing (the machine's noise)", "", asyncio.sleep(0.01 if quick else 2))
    async with GraphStore() as store:
        await watch("`add_edges`", f"{len(edges):,} edges", store.add_edges(edges))
        await watch("`remove_edges`", f"{len(edges):,} edges", store.remove_edges(edges))
    for path, queries in workload.by_graph():
        async with GraphStore() as store:
            await watch("`load`", queries[0].graph, store.load(path, header=False))
            for query in queries:
                await watch("`query`", query.name, _query(store, query.text))
                await watch("`count`", query.name, store.count(query.text))
                await watch("`stream`", query.name, _stream(store, query.text))
            together = asyncio.gather(*(_query(store, query.text) for query in queries))
            await watch("all of a graph's queries at once", queries[0].graph, together)
    return worst


def main(arguments: Sequence[str] | None = None) -> None:
    quick = command_line(__doc__).parse_args(arguments).quick
    with open_workload(quick) as workload:
        worst = asyncio.run(_measure(workload, quick))
    print(f"The longest event-loop stall, over the workload on {workload.origin}.\n")
    print_table(
        ["during", "milliseconds", "worst case", "target"],
        [
            [
                call,
                milliseconds(stall),
                subject,
                verdict("under 20", stall < _TARGET) if subject else "",
            ]
            for call, (stall, subject) in worst.items()
        ],
    )


if __name__ == "__main__":
    main()
