"""Each query of the workload against its own best peer, with every answer checked."""

from __future__ import annotations

import asyncio
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.datasets import Answer, Query, open_workload
from benchmarks.families import FAMILIES
from benchmarks.measure import (
    command_line,
    in_fresh_process,
    milliseconds,
    number,
    print_table,
    require_equal,
    time_query,
    verdict,
)
from benchmarks.peers.base import PEERS, Outcome, measure_peer
from crpq_store import GraphStore

# An anchored query with at most this many rows is a point query.
_POINT_ROWS = 20

Outcomes = dict[str, Outcome]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--only", nargs="+", metavar="PATTERN", help="names, graphs or kinds")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="or none")
    parser.add_argument("--timeout", type=float, default=15, help="seconds for a peer's query")
    parser.add_argument(
        "--families", type=int, metavar="N", help="run the families of size N instead"
    )
    options = parser.parse_args(arguments)
    seconds = 0.005 if options.quick else 0.3

    results: dict[Query, Outcomes] = {}
    with open_workload(options.quick) as workload:
        if options.families:
            workload.origin = f"the families with n = {options.families:,}"
            workload.queries = [Query(k, k, "family", each.query) for k, each in FAMILIES.items()]
            for name, family in FAMILIES.items():
                workload.add_graph(name, family.edges(options.families))
        workload.keep(options.only)
        for path, queries in workload.by_graph():
            for engine in ("ours", *options.peers):
                print(f"{queries[0].graph}: {engine}", file=sys.stderr)
                if engine == "ours":
                    outcomes = asyncio.run(_measure_store(path, queries, seconds))
                else:
                    outcomes = in_fresh_process(
                        measure_peer, engine, path, queries, options.timeout, seconds
                    )
                for query, outcome in zip(queries, outcomes, strict=True):
                    results.setdefault(query, {})[engine] = outcome
                    if outcome.answer is not None:
                        expected = query.recorded or results[query]["ours"].answer
                        require_equal(f"{query.name} from {engine}", outcome.answer, expected)
    print(f"Median milliseconds on {workload.origin}; `timeout` is {options.timeout:g} s.\n")
    _report({query: results[query] for query in workload.queries}, options.peers, options.timeout)


async def _measure_store(path: Path, queries: Sequence[Query], seconds: float) -> list[Outcome]:
    outcomes = []
    async with GraphStore() as store:
        await store.load(path, header=False)
        for query in queries:
            median, table = await time_query(store, query.text, seconds)
            outcomes.append(Outcome(median, Answer.of_table(table)))
    return outcomes


def _report(results: dict[Query, Outcomes], peers: Sequence[str], timeout: float) -> None:
    rows, ratios = [], {}
    for query, outcomes in results.items():
        ours = outcomes["ours"]
        times = [outcomes[peer].seconds for peer in peers if outcomes[peer].seconds]
        ratio = ""
        # Where every peer ran out of time, the timeout understates the best of them.
        if times or any(outcomes[peer].failure == "timeout" for peer in peers):
            ratios[query.name] = min(times, default=timeout) / ours.seconds
            ratio = ("" if times else "over ") + number(ratios[query.name])
        cells = [each.failure or milliseconds(each.seconds) for each in outcomes.values()]
        rows.append([query.name, query.kind, f"{ours.answer.rows:,}", *cells, ratio])
    print_table(["query", "kind", "answers", "ours", *peers, "times faster"], rows)
    if not ratios:
        return

    mean, worst = statistics.geometric_mean(ratios.values()), min(ratios, key=ratios.__getitem__)
    summary = [
        [
            f"geometric mean of {len(ratios)} queries",
            number(mean),
            verdict("at least 10", mean >= 10),
        ],
        [f"the worst, {worst}", number(ratios[worst]), verdict("at least 1", ratios[worst] >= 1)],
    ]
    for query, outcomes in results.items():
        ours, theirs = outcomes["ours"], outcomes.get("oxigraph", Outcome())
        if query.kind == "anchored" and ours.answer.rows <= _POINT_ROWS and theirs.seconds:
            ratio = theirs.seconds / ours.seconds
            summary.append(
                [f"{query.name} against oxigraph", number(ratio), verdict("at least 1", ratio >= 1)]
            )
    print_table(["what", "times faster", "target"], summary)


if __name__ == "__main__":
    main()
