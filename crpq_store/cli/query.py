"""`crpq query`: the rows of a query."""

from __future__ import annotations

from decimal import Decimal

import anyio
import click

from crpq_store.cli.graphs import GRAPH_HELP, open_graph, refuse_overwriting
from crpq_store.cli.messages import progress_bar, warn
from crpq_store.cli.output import choose_format, goes_to_file, open_output
from crpq_store.cli.query_options import Parameters, Query, query_options, query_text
from crpq_store.cli.reading_options import reading_options
from crpq_store.cli.rows import output_options, row_writer
from crpq_store.extras import require
from crpq_store.formats.options import ReadKeywords


@click.command("query", epilog=GRAPH_HELP)
@click.argument("graph")
@query_options
@click.option("--limit", type=click.IntRange(min=0), metavar="N", help="Stop after N rows.")
@click.option("--count", is_flag=True, help="Print the number of rows, without listing them.")
@output_options
@click.option(
    "--dask",
    metavar="SCHEDULER",
    help="Run on the Dask cluster at this address, with --count or --format parquet -o FOLDER.",
)
@reading_options
def command(
    graph: str,
    text: str | None,
    file: str | None,
    name: str | None,
    params: Parameters,
    timeout: float | None,
    limit: int | None,
    count: bool,
    format: str | None,
    output: str | None,
    raw: bool,
    dask: str | None,
    reading: ReadKeywords,
) -> None:
    """Print the rows that answer QUERY on GRAPH.

    Rows are printed as they are found, in no particular order. A query with an empty head prints
    true or false.

    \b
    For example:
      crpq query examples/packages.tsv 'Q(P) :- depends_on+("webapp", P)'
      crpq query examples/packages.tsv 'Q(L) :- licence($p, L)' -p p=orm -p p=pool
    """
    chosen = choose_format(format or ("tsv" if count else None), output)
    if count and chosen == "parquet":
        raise click.UsageError("--count prints one number; leave out --format parquet")
    if dask is not None and limit is not None:
        raise click.UsageError("--limit needs no cluster; leave out --dask")
    if dask is not None and not count and (chosen != "parquet" or output is None):
        raise click.UsageError("--dask needs --count, or --format parquet -o FOLDER")
    refuse_overwriting(graph, output)
    query = Query(query_text(text, file, graph), params, name, timeout)

    # What can fail without the graph does so before the time is spent on reading it.
    query.check()
    if chosen == "parquet":
        require("pyarrow", "arrow")

    if dask is not None:
        from crpq_store.cli.dask import run_on_cluster

        rows = run_on_cluster(dask, graph, reading, query, None if count else output)
        if count:
            _write_count(rows, output)
    elif count:
        _write_count(anyio.run(_count, graph, reading, query, limit), output)
    else:
        anyio.run(_write_rows, graph, reading, query, limit, chosen, output, raw)


async def _count(graph: str, reading: ReadKeywords, query: Query, limit: int | None) -> int:
    async with open_graph(graph, reading) as store:
        await query.warn_of_unknown_names(store)
        with progress_bar("Counting"):
            return await store.count(
                query.text, query.params, name=query.name, limit=limit, timeout=query.timeout
            )


def _write_count(rows: int, output: str | None) -> None:
    with open_output(output) as file:
        # str() refuses an int of more than 4,300 digits.
        file.write(f"{Decimal(rows)}\n".encode())


async def _write_rows(
    graph: str,
    reading: ReadKeywords,
    query: Query,
    limit: int | None,
    format: str,
    output: str | None,
    raw: bool,
) -> None:
    with open_output(output) as file:
        async with (
            open_graph(graph, reading) as store,
            store.stream(
                query.text, query.params, name=query.name, limit=limit, timeout=query.timeout
            ) as stream,
        ):
            for warning in stream.warnings:
                warn(warning)
            with (
                row_writer(file, stream.columns, format, raw=raw) as write,
                progress_bar("Writing", "rows", shown=goes_to_file(output)) as progress,
            ):
                rows = 0
                async for batch in stream.batches():
                    write(batch)
                    file.flush()
                    rows += len(batch)
                    progress(rows, None)
