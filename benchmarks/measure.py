"""Timing, by one rule for every engine, and the tables that report it."""

from __future__ import annotations

import argparse
import multiprocessing
import statistics
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import count
from typing import Any, TypeVar

from crpq_store import GraphStore

T = TypeVar("T")

_SLOW = 1.0
_MOST_RUNS = 200

_notes = count()


class Stopwatch:
    """Repeat until enough is known: `while watch.wants_more(): with watch: ...`.

    The first run warms up. It counts only if it takes a second or more and so is the only one.
    """

    def __init__(self, seconds: float = 0.3) -> None:
        self._budget = seconds
        self._runs: list[float] = []

    def __enter__(self) -> None:
        self._started = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._runs.append(time.perf_counter() - self._started)

    def wants_more(self) -> bool:
        runs, spent = len(self._runs), sum(self._runs)
        if runs < 2:
            return spent < max(_SLOW, 4 * self._budget)
        return runs < _MOST_RUNS and spent < self._budget * (4 if runs < 4 else 1)

    @property
    def median(self) -> float:
        return statistics.median(self._runs[1:] or self._runs)


async def time_live(
    store: GraphStore, run: Callable[[], Awaitable[T]], seconds: float = 0.3
) -> tuple[float, T]:
    """The median time of `run` and its last value. A new edge is written before every run."""
    watch = Stopwatch(seconds)
    while watch.wants_more():
        value = None
        note = next(_notes)
        await store.add_edges([(f"note:{note}", "noted_before", f"note:{note + 1}")])
        with watch:
            value = await run()
    return watch.median, value


async def time_query(store: GraphStore, text: str, seconds: float = 0.3) -> tuple[float, Any]:
    """From the text of a query to its Arrow table."""

    async def run() -> Any:
        return (await store.query(text)).to_arrow()

    return await time_live(store, run, seconds)


def in_fresh_process(function: Callable[..., T], *arguments: object) -> T:
    """So that one engine's threads and memory are gone before the next is timed."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny generated graphs")
    return parser


def require_equal(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise SystemExit(f"wrong answer for {what}: {found}, not {expected}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def number(value: float) -> str:
    """About three significant digits, and no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 0.001 else f"{value:.5f}"


def milliseconds(seconds: float) -> str:
    return number(seconds * 1000)


def verdict(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else '**missed**'}"
