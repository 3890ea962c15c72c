"""Random queries on random graphs, with every strategy forced in turn."""

import random

import anyio
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crpq_store.reading import Snapshot
from tests.engine.setups import LAYOUTS, TUNINGS, reader
from tests.generators import SHAPES, random_case, random_walk_case

seeds = st.integers(0, 2**32)


async def check_case(seed, tuning, shape=None, most_vertices=9):
    rng = random.Random(seed)
    edges, text, params, expected = random_case(rng, shape, most_vertices)
    graph = rng.choice(LAYOUTS)(edges, rng)
    store = reader(graph, tuning)
    assert sorted(await store.query(text, params)) == sorted(expected), text
    assert await store.count(text, params) == len(expected), text
    async with store.stream(text, params) as rows:
        assert sorted([row async for row in rows]) == sorted(expected), text

    limit = rng.choice((0, 1, 2, rng.randint(0, len(expected) + 1)))
    some = list(await store.query(text, params, limit=limit))
    assert len(some) == len(set(some) & expected) == min(limit, len(expected)), text
    assert await store.count(text, params, limit=limit) == len(some), text

    shares = [Snapshot(graph, store._runtime, share=(i, 2)) for i in range(2)]
    assert sorted([row for each in shares for row in await each.query(text, params)]) == sorted(
        expected
    ), text
    assert store._runtime.budget.used == 0


@pytest.mark.parametrize("strategy", TUNINGS)
@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=12)
@given(seed=seeds)
def test_query_count_stream_and_limit_agree_with_the_oracle(strategy, shape, seed):
    most_vertices = 4 if strategy == "single rows" else 9
    anyio.run(check_case, f"{strategy} {seed}", TUNINGS[strategy], shape, most_vertices)


@pytest.mark.parametrize("strategy", ["default", "workers"])
@settings(max_examples=40)
@given(seed=seeds)
def test_the_same_on_trio(strategy, seed):
    anyio.run(check_case, seed, TUNINGS[strategy], backend="trio")


@settings(max_examples=400)
@given(seed=seeds)
def test_walks_are_shortest_and_match(seed):
    rng = random.Random(seed)
    case = random_walk_case(rng)
    store = reader(rng.choice(LAYOUTS)(case.edges, rng))
    walk = anyio.run(store.shortest_path, case.source, case.text, case.target)
    assert case.is_shortest(walk), (case, walk)
