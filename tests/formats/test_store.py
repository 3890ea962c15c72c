import asyncio
import threading

import pytest

from crpq_store import DataError, GraphStore

from .reading import EDGES, chain, table


async def test_a_bad_row_loads_nothing_unless_skipped(files):
    path = files.write(table([*EDGES, ("bad",)]))
    async with GraphStore() as store:
        with pytest.raises(DataError, match="line 5"):
            await store.load(path)
        assert (await store.stats()).edges == 0
        warnings = []
        assert await store.load(path, skip_bad_rows=True, on_warning=warnings.append) == 4
        assert "skipped 1 bad row" in warnings[0]


async def test_a_cancelled_load_stops_reading_and_loads_nothing():
    started, loop = asyncio.Event(), asyncio.get_running_loop()
    loop_thread, threads = threading.current_thread(), set()

    class Endless:
        def read(self, size):
            threads.add(threading.current_thread())
            loop.call_soon_threadsafe(started.set)
            return table(chain(1000)).encode()

    async with GraphStore() as store:
        task = asyncio.create_task(store.load(Endless()))
        await started.wait()
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        assert (await store.stats()).edges == 0
    assert loop_thread not in threads


async def test_writes_take_tables():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(EDGES, columns=["target", "label", "source"])
    async with GraphStore() as store:
        assert await store.add_edges(frame) == 4
        assert list(await store.query('Q(X) :- likes("007", X)')) == [("Bo",)]
        assert await store.remove_edges(frame) == 4
