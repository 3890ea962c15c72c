"""A web service that keeps a graph of package dependencies in an embedded store.

pip install fastapi uvicorn
uvicorn examples.service:app

The graph is kept in the file that CRPQ_STORE names, by default packages.crpqdb. If CRPQ_LISTEN
holds an address such as unix:packages.sock, `crpq query` can read the live graph there.
"""

import json
import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, Query, Request
from fastapi.responses import JSONResponse, StreamingResponse
from pydantic import BaseModel

from crpq_store import (
    CrpqError,
    DataError,
    GraphStore,
    LimitError,
    QueryTimeoutError,
    RowStream,
    serve,
)

DEPENDENCIES = "Dependencies(Package) :- depends_on+($package, Package)"
CLOSURE = "Closure(Package, Dependency) :- depends_on+(Package, Dependency)"

STATUS = {DataError: 422, LimitError: 422, QueryTimeoutError: 504}


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        store = GraphStore(os.environ.get("CRPQ_STORE", "packages.crpqdb"))
        app.state.store = await stack.enter_async_context(store)
        if address := os.environ.get("CRPQ_LISTEN"):
            await stack.enter_async_context(serve(store, address, read_only=True))
        yield


app = FastAPI(title="Package dependencies", lifespan=lifespan)


async def current_store(request: Request) -> GraphStore:
    store: GraphStore = request.app.state.store
    return store


Store = Annotated[GraphStore, Depends(current_store)]


class Changes(BaseModel):
    remove: list[tuple[str, str, str]] = []
    add: list[tuple[str, str, str]] = []


@app.post("/edges")
async def change_edges(changes: Changes, store: Store) -> dict[str, int]:
    """Remove and add edges, all or nothing. They are on disk when this answers."""
    async with store.transaction() as transaction:
        await transaction.remove_edges(changes.remove)
        await transaction.add_edges(changes.add)
    removed, added = transaction.changed
    return {"removed": removed, "added": added}


@app.get("/dependencies")
async def dependencies(
    package: str, store: Store, limit: Annotated[int, Query(ge=0, le=10_000)] = 1000
) -> dict[str, list[str]]:
    """What a package needs, directly or not."""
    # A parameter is a value, never query text, so any input is safe here.
    result = await store.query(DEPENDENCIES, {"package": package}, limit=limit, timeout=5)
    return {"dependencies": sorted(name for (name,) in result), "warnings": list(result.warnings)}


async def closure_rows(store: Store) -> AsyncIterator[RowStream]:
    # As a dependency, the stream is closed when the response ends, even if the client left early.
    async with store.stream(CLOSURE) as rows:
        yield rows


@app.get("/closure")
async def closure(rows: Annotated[RowStream, Depends(closure_rows)]) -> StreamingResponse:
    """Every package with each of its dependencies as JSON Lines, computed as the client reads."""

    async def chunks() -> AsyncIterator[str]:
        lines = []
        async for row in rows:
            lines.append(json.dumps(dict(zip(rows.columns, row, strict=True))) + "\n")
            if len(lines) == 1000:
                yield "".join(lines)
                lines.clear()
        yield "".join(lines)

    return StreamingResponse(chunks(), media_type="application/x-ndjson")


@app.exception_handler(CrpqError)
async def explain_error(request: Request, error: CrpqError) -> JSONResponse:
    return JSONResponse({"detail": str(error)}, status_code=STATUS.get(type(error), 503))
