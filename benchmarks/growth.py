"""How counted work and time grow with n on the families, whose edges come in random order."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from benchmarks.families import CHAIN, FAMILIES, HUB_LADDER, Family
from benchmarks.measure import (
    command_line,
    milliseconds,
    number,
    print_table,
    require_equal,
    time_query,
    verdict,
)
from crpq_store import GraphStore

_MOST_WORK_GROWTH = 12
_MOST_TIME_GROWTH = 1.5


class Point(NamedTuple):
    n: int
    work: int
    seconds: float


async def _measure(name: str, family: Family, n: int, seconds: float) -> Point:
    async with GraphStore() as store:
        await store.add_edges(family.edges(n))
        median, table = await time_query(store, family.query, seconds)
        require_equal(f"{name} with n = {n}", table.num_rows, family.answers(n))
        before = store._runtime.work
        await store.query(family.query)
        return Point(n, store._runtime.work - before, median)


def _steps(points: Sequence[Point], field: str) -> list[float]:
    return [getattr(large, field) / getattr(small, field) for small, large in pairwise(points)]


def _listed(values: Sequence[float]) -> str:
    return " / ".join(map(number, values))


def _work_cells(points: Sequence[Point]) -> list[str]:
    steps = _steps(points, "work")
    target = verdict(f"at most {_MOST_WORK_GROWTH}", max(steps) <= _MOST_WORK_GROWTH)
    return [_listed([point.work for point in points]), _listed(steps), target]


def _report(series: dict[str, list[Point]], ladder: list[Point]) -> None:
    chain = series["chain"]
    print(f"n = {_listed([point.n for point in chain])}. `chain` is one search down a chain.\n")
    rows = [[name, *_work_cells(points)] for name, points in series.items()]
    print_table(["family", "counted work", "growth a step", "target"], rows)

    rows = []
    for name, points in series.items():
        steps = _steps(points, "seconds")
        relative = [a / b for a, b in zip(steps, _steps(chain, "seconds"), strict=True)]
        target = verdict(f"at most {_MOST_TIME_GROWTH}", max(relative) <= _MOST_TIME_GROWTH)
        times = " / ".join(milliseconds(point.seconds) for point in points)
        rows.append(
            [
                name,
                times,
                _listed(steps),
                *(["", ""] if points is chain else [_listed(relative), target]),
            ]
        )
    print_table(["family", "milliseconds", "growth a step", "against the chain's", "target"], rows)

    print("A factor |V| for a promoted variable would make work grow 100 times a step.\n")
    promoting = [("many-hubs", 1, series["many-hubs"]), ("hub-ladder", 2, ladder)]
    print_table(
        ["family", "promoted", "n", "counted work", "growth a step", "target"],
        [
            [name, k, _listed([p.n for p in points]), *_work_cells(points)]
            for name, k, points in promoting
        ],
    )


def _plot(series: dict[str, list[Point]], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(1, 2)
    for axes, field, title in zip(
        panels, ("work", "seconds"), ("counted work", "seconds"), strict=True
    ):
        for (name, points), marker in zip(series.items(), "os^vDx", strict=True):
            style = {"color": "black", "linestyle": "--"} if name == "chain" else {}
            label = "one search down a chain" if name == "chain" else name
            values = [getattr(point, field) for point in points]
            axes.loglog([point.n for point in points], values, marker=marker, label=label, **style)
        axes.set(xlabel="n", ylabel=title)
        axes.grid(alpha=0.3)
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=6,
        frameon=False,
        fontsize=9,
    )
    # Text stays text and ids stay the same, so that a new measurement makes a small difference.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "growth"}):
        figure.savefig(path, metadata={"Date": None})


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--plot", type=Path, help="default: docs/growth.svg, or none with --quick")
    options = parser.parse_args(arguments)
    sizes, seconds = ((20, 200, 2000), 0.005) if options.quick else ((10**4, 10**5, 10**6), 0.5)

    def measure(name: str, family: Family, sizes: Sequence[int]) -> list[Point]:
        return [asyncio.run(_measure(name, family, n, seconds)) for n in sizes]

    series = {
        name: measure(name, each, sizes) for name, each in (FAMILIES | {"chain": CHAIN}).items()
    }
    _report(series, measure("hub-ladder", HUB_LADDER, [n // 10 for n in sizes]))
    if options.plot or not options.quick:
        _plot(series, options.plot or Path(__file__).parents[1] / "docs/growth.svg")


if __name__ == "__main__":
    main()
