"""Parameters, warnings and bad arguments of the reading methods."""

import numpy as np
import pytest

import crpq_store
from crpq_store import GraphStore, QueryError
from tests.engine.setups import reader

EDGES = [("ann", "knows", "bo"), ("bo", "knows", "7"), ("7", "likes", "ann")]
QUERY = "Q(Y) :- knows($who, Y)"


@pytest.mark.parametrize(
    ("who", "expected"),
    [
        ("ann", ["bo"]),
        (["ann", "bo", "ann"], ["7", "bo"]),
        ({"bo"}, ["7"]),
        (np.array(["ann"]), ["bo"]),
        ([], []),
        ('ann"), likes(_, Y', []),
        ("\ud800", []),
        ("", []),
    ],
)
async def test_a_parameter_is_a_value_or_a_collection_of_them(who, expected):
    assert sorted(y for (y,) in await reader(EDGES).query(QUERY, {"who": who})) == expected


async def test_integers_and_iterators_name_vertices():
    store = reader(EDGES)
    for who in (7, np.int64(7), range(9), iter([7])):
        assert list(await store.query("Q(Y) :- likes($who, Y)", {"who": who})) == [("ann",)]


@pytest.mark.parametrize("who", [None, 1.5, True, b"ann", [["ann"]], {"ann": 1}, [None]])
async def test_other_parameters_are_refused_by_name(who):
    with pytest.raises(QueryError, match=r"\$who"):
        await reader(EDGES).query(QUERY, {"who": who})


async def test_a_missing_parameter_is_located():
    with pytest.raises(QueryError) as raised:
        await reader(EDGES).query(QUERY)
    (diagnostic,) = raised.value.diagnostics
    assert QUERY[diagnostic.span.start : diagnostic.span.end] == "$who"


@pytest.mark.parametrize(
    "options",
    [
        {"limit": -1},
        {"limit": 1.5},
        {"limit": True},
        {"timeout": -1},
        {"timeout": float("nan")},
        {"timeout": "1"},
        {"name": 3},
        {"params": ["ann"]},
    ],
)
async def test_bad_options_are_refused_by_name(options):
    with pytest.raises(QueryError, match=next(iter(options))):
        await reader(EDGES).query("Q(X) :- knows(X, _)", **options)


async def test_extreme_options():
    store = reader(EDGES)
    for method in (store.count, store.query):
        result = await method("Q(X, Y) :- knows+(X, Y)", limit=10**30, timeout=float("inf"))
        assert (result if method == store.count else len(result)) == 3


@pytest.mark.parametrize("options", [{"workers": 0}, {"max_memory": -1}])
def test_bad_store_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        GraphStore(**options)


async def test_unknown_names_warn_with_the_nearest_and_the_warnings_are_bounded():
    store = reader(EDGES)
    label, vertex = (await store.query('Q(Y) :- knws("anne", Y)')).warnings
    assert '"knws"' in label and '"knows"' in label
    assert '"anne"' in vertex and '"ann"' in vertex
    result = await store.query(QUERY, {"who": ["ann", *range(100, 5100)]})
    assert list(result) == [("bo",)]
    assert len(result.warnings) == 6 and "4,995 more" in result.warnings[-1]


async def test_long_lists_of_labels():
    store = reader([(f"v{i}", f"l{i}", f"v{i + 1}") for i in range(40)])
    labels = "|".join(f"l{i}" for i in range(20))
    assert await store.count(f'Q(Y) :- ({labels})+("v0", Y)') == 20
    assert await store.count(f"Q(X, Y) :- !({labels})+(X, Y)") == 20 * 21 // 2
    assert await store.shortest_path("v2", f"^({labels})*", "v1") == [("v1", "l1", "v2")]


def test_every_public_name_exists():
    for name in crpq_store.__all__:
        assert getattr(crpq_store, name).__name__ == name
