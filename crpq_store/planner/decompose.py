"""An optimal free-connex decomposition, in closed form and linear time.

Each connected group of bound variables makes a bag of its free neighbours, since no free-connex
decomposition can separate them. Eliminating bound variables of degree 1 and 2 gives the same
graph in any order, so the query is contracted once, as a whole, and then cut at its free variables.

    Q(A, C, E) :- r1(A, B), r2(B, C), r3(B, D), r4(E, D), r5(A, F)
    one bag: ends A, C, E; promoted B; links r1(A, B), r2(B, C), r3/^r4(B, E)
"""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator

from crpq_store.planner.model import Bag, Link
from crpq_store.planner.query_graph import QueryGraph, turn_round


def decompose(graph: QueryGraph, free: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[Bag, ...]]:
    """The variables on which the bags join, `free` first, and the bags."""
    is_free = set(free)
    degrees = graph.peel(is_free)
    kept = [
        variable
        for variable, degree in degrees.items()
        if degree > 2 or variable in is_free or is_corner(graph, variable, degrees)
    ]
    links, lone_cycles = contract(graph, set(degrees), kept)
    # A bag is a tree, so a bound variable on or between cycles cannot be hidden inside one.
    core = graph.peel()
    joined = (*free, *(v for v in kept if v in core and v not in is_free), *lone_cycles)
    positions = {variable: position for position, variable in enumerate(joined)}
    bags = list(promote(links, positions))
    covered = {end for bag in bags for end in bag.ends}
    bags += [Bag((variable,), (), ()) for variable in joined if variable not in covered]
    return joined, tuple(bags)


def is_corner(graph: QueryGraph, variable: int, left: Container[int]) -> bool:
    """Whether the variable joins two single edges, whose other ends an atom connects.

    Contracting it would list all paths of two edges, which can be |E|² where the join of the
    triangle costs |E|^(3/2).
    """
    exits = [(step, neighbour) for step, neighbour in graph.exits[variable] if neighbour in left]
    ends = frozenset(neighbour for _, neighbour in exits)
    if len(ends - {variable}) != 2 or ends not in graph.adjacent:
        return False
    automata = [graph.atoms[atom].forward for (atom, _), _ in exits]
    return not any(each.looping or any(each.moves[1:]) for each in automata)


def contract(graph: QueryGraph, left: set[int], kept: list[int]) -> tuple[list[Link], list[int]]:
    """Compose the chains that run through `left` between `kept` variables into links.

    A cycle with no kept variable keeps its first; those are returned beside the links.
    """
    stops, passed = set(kept), set(kept)
    used: set[int] = set()
    links: list[Link] = []

    def follow_chains(source: int) -> None:
        for step, target in graph.exits[source]:
            if target not in left or step[0] in used:
                continue
            steps = [step]
            while target not in stops:
                passed.add(target)
                step, target = next(
                    (onward, neighbour)
                    for onward, neighbour in graph.exits[target]
                    if neighbour in left and onward[0] != steps[-1][0]
                )
                steps.append(step)
            used.update(atom for atom, _ in steps)
            # A link runs the way that most of its atoms were written, or else its earliest.
            against = sum(backward for _, backward in steps)
            if (2 * against, min(steps)[1]) > (len(steps), False):
                links.append(Link(target, source, turn_round(steps)))
            else:
                links.append(Link(source, target, tuple(steps)))

    for variable in kept:
        follow_chains(variable)
    lone_cycles = []
    for variable in graph.variables:
        if variable in left and variable not in passed:
            lone_cycles.append(variable)
            stops.add(variable)
            follow_chains(variable)
    return sorted(links, key=lambda link: min(link.steps)), lone_cycles


def promote(links: Iterable[Link], joined: dict[int, int]) -> Iterator[Bag]:
    """Gather links that meet at variables other than `joined` (which gives their positions)."""
    links = list(links)
    meeting: dict[int, list[int]] = {}
    for number, link in enumerate(links):
        for variable in (link.source, link.target):
            if variable not in joined:
                meeting.setdefault(variable, []).append(number)
    placed: set[int] = set()
    for first in range(len(links)):
        if first in placed:
            continue
        placed.add(first)
        members, ends, promoted = [first], [], []
        for member in members:
            for variable in (links[member].source, links[member].target):
                if variable in joined:
                    ends.append(variable)
                elif variable in meeting:
                    promoted.append(variable)
                    new = [number for number in meeting.pop(variable) if number not in placed]
                    placed.update(new)
                    members += new
        yield Bag(
            tuple(sorted(ends, key=joined.__getitem__)),
            tuple(sorted(promoted)),
            tuple(links[member] for member in sorted(members)),
        )
