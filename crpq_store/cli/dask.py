"""`crpq query --dask`: a client for the length of one query."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import anyio

from crpq_store.cli.graphs import open_store
from crpq_store.cli.messages import inform, progress_bar, warn
from crpq_store.cli.query_options import Query
from crpq_store.cluster import count_on_cluster, write_on_cluster
from crpq_store.errors import ProtocolError
from crpq_store.extras import require
from crpq_store.formats.options import ReadKeywords
from crpq_store.results.display import counted

_CONNECT_SECONDS = 5


def run_on_cluster(
    address: str, graph: str, reading: ReadKeywords, query: Query, folder: str | None
) -> int:
    """Count the rows, or write them to `folder`."""
    run = count_on_cluster if folder is None else partial(write_on_cluster, folder=folder)

    async def answer(client: Any) -> int:
        async with open_store(graph, reading) as store:
            await query.warn_of_unknown_names(store)
            with progress_bar("Running", "parts") as progress:
                return await run(
                    client,
                    store,
                    query.text,
                    query.params,
                    name=query.name,
                    timeout=query.timeout,
                    progress=progress,
                )

    with _quietly(), _connect(address) as client:
        if not client.nthreads():
            warn(f"the cluster at {address} has no workers; waiting for one")
        rows = anyio.run(answer, client)
    if folder is not None:
        inform(f"{folder}: {counted(rows, 'row')}")
    return rows


@contextmanager
def _quietly() -> Iterator[None]:
    """Failures are reported once, as errors. Dask would also log them, with tracebacks."""
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *where, **more: warn(str(message))
            yield
    finally:
        logging.disable(logging.NOTSET)


def _connect(address: str) -> Any:
    distributed = require("distributed", "dask")
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ProtocolError(
            f"cannot reach a Dask scheduler at {address} ({error}); "
            "check that it is running, and give its address as tcp://HOST:PORT"
        ) from None
