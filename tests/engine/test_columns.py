"""Long columns reuse memory, but never while anything can still read it."""

import pytest

from crpq_store import GraphStore
from crpq_store.executor import columns
from crpq_store.executor.columns import LONG_COLUMN, MOST_KEPT, new_columns


@pytest.fixture(autouse=True)
def spare(monkeypatch):
    monkeypatch.setattr(columns, "_spare", {})
    return columns._spare


def test_a_block_is_reused_once_its_last_view_is_gone(spare):
    view = new_columns(1, LONG_COLUMN)[0][:10]
    address = view.ctypes.data
    assert not spare
    del view
    assert len(spare) == 1
    first, second = new_columns(2, LONG_COLUMN + 5)
    assert first.ctypes.data == address != second.ctypes.data
    assert len(first) == len(second) == LONG_COLUMN + 5


def test_a_short_column_does_not_take_a_much_longer_block(spare):
    new_columns(1, 4 * LONG_COLUMN)
    held = new_columns(1, LONG_COLUMN)
    assert held and len(spare) == 1


def test_what_is_kept_is_bounded(spare):
    new_columns(40, MOST_KEPT // 10)
    assert MOST_KEPT // 2 < sum(map(len, spare.values())) <= MOST_KEPT


async def test_an_arrow_table_outlives_its_result_and_later_queries(spare):
    async with GraphStore() as store:
        await store.add_edges([(f"{label}{n}", label, label) for label in "ab" for n in range(600)])
        table = (await store.query("Q(X, Y) :- a(X, P), a(Y, P)")).to_arrow()
        for _ in range(2):
            assert len(await store.query("Q(X, Y) :- b(X, P), b(Y, P)")) == 600 * 600
    assert len(spare) == 2
    for column in table.columns:
        assert set(column.to_pylist()) == {f"a{n}" for n in range(600)}
