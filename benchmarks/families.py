"""Graphs of any size n on which textbook methods are quadratic, and one on which they are not."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass

Edge = tuple[str, str, str]


@dataclass(frozen=True)
class Family:
    query: str
    generate: Callable[[int], Iterator[Edge]]
    answers: Callable[[int], int]

    def edges(self, n: int, seed: int = 0) -> list[Edge]:
        """In random order, so that neither ids nor memory follow the graph's structure."""
        edges = list(self.generate(n))
        random.Random(seed).shuffle(edges)
        return edges


def _chain(prefix: str, n: int) -> Iterator[Edge]:
    return ((f"{prefix}{i}", "a", f"{prefix}{i + 1}") for i in range(n))


def _empty_hub(n: int) -> Iterator[Edge]:
    for i in range(1, n + 1):
        for label in "ab":
            yield from ((f"u{i}", label, "v"), ("v", label, f"w{i}"))


def _hub_with_a_way_in(n: int) -> Iterator[Edge]:
    yield from (("u0", "a", "v0"), ("v0", "a", "w1"))
    for i in range(1, n + 1):
        yield from ((f"w{i}", "a", "v"), ("v", "a", f"u{i}"))


def _two_path(n: int) -> Iterator[Edge]:
    yield from _hub_with_a_way_in(n)
    yield from (("w1", "b", f"z{i}") for i in range(1, n + 1))


def _three_star(n: int) -> Iterator[Edge]:
    yield from _hub_with_a_way_in(n)
    yield from (("z1", "b", "w1"), ("z2", "c", "w1"))


def _funnel_and_fan(n: int) -> Iterator[Edge]:
    yield from (*_chain("p", n), *_chain("q", n), (f"p{n}", "out", "t"), ("s", "in", "q0"))
    for i in range(1, n + 1):
        yield from ((f"s{i}", "in", f"p{i}"), (f"q{i}", "out", f"t{i}"))


def _many_hubs(n: int) -> Iterator[Edge]:
    yield from _chain("p", n)
    for i in range(n):
        yield from ((f"p{i}", "b", "x"), (f"p{i}", "c", "y"))


def _hub_ladder(n: int) -> Iterator[Edge]:
    yield from _many_hubs(n)
    for i in range(n):
        yield from ((f"p{i}", "d", f"r{i}"), (f"r{i}", "c", "y"), (f"r{i}", "e", "z"))


def _full_star(n: int) -> Iterator[Edge]:
    for i in range(1, n + 1):
        yield from ((f"u{i}", "a", "v"), (f"w{i}", "b", "v"), (f"z{i}", "c", "v"))


# The first three are from the paper's appendix. The fourth defeats plain search from either end,
# and the fifth the paper's own algorithm, whose join has n²/2 rows before H is projected away.
FAMILIES = {
    "empty-hub": Family("Q(X, Y, Z) :- a*/a/a(X, Y), b*/b/b(Y, Z)", _empty_hub, lambda n: 0),
    "two-path": Family("Q(X, Z) :- a*/a/a(X, Y), b(Y, Z)", _two_path, lambda n: n),
    "three-star": Family("Q(A, B, C) :- a*/a/a(A, X), b(B, X), c(C, X)", _three_star, lambda n: 1),
    "funnel-and-fan": Family("Q(X, Y) :- in/a*/out(X, Y)", _funnel_and_fan, lambda n: 2 * n),
    "many-hubs": Family("Q(A, B, C) :- a+(H, A), b(H, B), c(H, C)", _many_hubs, lambda n: n),
}

# The paper's fourth example, which favours computing each atom in full.
FULL_STAR = Family("Q(A, B, C) :- a(A, X), b(B, X), c(C, X)", _full_star, lambda n: n**3)

# Like many-hubs, but with two promoted variables in one bag.
HUB_LADDER = Family(
    "Q(A, B, C, D) :- a+(H, A), b(H, B), a*/d(H, K), c(K, C), e(K, D)", _hub_ladder, lambda n: n
)

# One search down a chain: the yardstick for how time grows with the size of memory.
CHAIN = Family('Q(Y) :- a+("p0", Y)', lambda n: _chain("p", n), lambda n: n)
