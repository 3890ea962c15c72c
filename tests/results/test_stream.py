import asyncio
import gc
import weakref
from contextlib import suppress

import anyio
import pytest

from crpq_store.errors import CrpqError, LimitError, StoreClosedError
from crpq_store.results import Result, RowStream

ROWS = [(str(i),) for i in range(3000)]


def stream_of(*steps):
    """A stream whose source gives each list, raises each error and waits for each event."""
    remaining = list(steps)

    async def next_batch():
        step = remaining.pop(0) if remaining else None
        if isinstance(step, Exception):
            raise step
        if isinstance(step, asyncio.Event):
            await step.wait()
            return None
        return None if step is None else Result.from_rows(["X"], step)

    return RowStream(("X",), (), next_batch)


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_rows_arrive_once_and_empty_batches_do_not_end_them(backend):
    async def read():
        return [row async for row in stream_of(ROWS[:1000], [], ROWS[1000:])]

    assert anyio.run(read, backend=backend) == ROWS


async def test_switching_to_batches_loses_no_row():
    stream = stream_of(ROWS[:1000], [], ROWS[1000:])
    first = await anext(stream)
    batches = [batch async for batch in stream.batches()]
    assert [first, *(row for batch in batches for row in batch)] == ROWS
    assert all(batches)


async def test_other_tasks_run_while_one_large_batch_is_read():
    rows = 0
    seen = []

    async def watch():
        while True:
            seen.append(rows)
            await asyncio.sleep(0)

    watcher = asyncio.create_task(watch())
    async for _ in stream_of(ROWS):
        rows += 1
    watcher.cancel()
    assert max(b - a for a, b in zip(seen, [*seen[1:], rows], strict=True)) <= 256


async def test_an_error_is_raised_by_every_later_read():
    stream = stream_of(ROWS[:1], LimitError("too much"), ROWS)
    batches = stream.batches()
    await anext(batches)
    for source in (batches, batches, stream, stream.batches()):
        with pytest.raises(LimitError, match="too much"):
            await anext(source)


async def test_a_cancelled_stream_never_looks_complete():
    stream = stream_of(asyncio.Event())
    with anyio.move_on_after(0.01):
        await anext(stream)
    with pytest.raises(StoreClosedError, match="cancelled"):
        await anext(stream)


async def test_closing_drops_even_the_rows_at_hand():
    stream = stream_of(ROWS)
    await anext(stream)
    stream.close()
    with pytest.raises(StoreClosedError, match="before its last row"):
        await anext(stream)


async def test_closing_under_a_waiting_reader_is_an_error_for_it():
    ended = asyncio.Event()
    stream = stream_of(ended)
    reader = asyncio.ensure_future(anext(stream))
    await anyio.wait_all_tasks_blocked()
    with pytest.raises(CrpqError, match="another task"):
        await anext(stream)
    stream.close()
    ended.set()
    with pytest.raises(StoreClosedError):
        await reader


async def test_a_stream_read_to_its_end_stays_complete():
    stream = stream_of(ROWS[:2])
    assert len([row async for row in stream]) == 2
    stream.close()
    assert [row async for row in stream] == []


@pytest.mark.parametrize("ending", ["last row", "closed", "error"])
async def test_an_ended_stream_frees_its_query_without_the_collector(ending):
    class Query:
        async def next_batch(self):
            if ending == "error":
                raise LimitError("too much")

    query = Query()
    alive = weakref.ref(query)
    stream = RowStream(("X",), (), query.next_batch)
    del query
    gc.disable()
    try:
        if ending == "closed":
            stream.close()
        with suppress(CrpqError):
            await anext(stream, None)
        assert alive() is None
    finally:
        gc.enable()
