"""Make an automaton small. A search visits every vertex once a state, so states are time."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar

from crpq_store.planner.expand import State

Key = TypeVar("Key", bound=Hashable)

# Removing empty moves can square the number of moves. It may cost this much a move, and a little.
_GROWTH = 6
_ALLOWANCE = 300
# Merging takes a round for each state of a chain, so it is for automata up to this size.
_SMALL = 48


def shrink(states: list[State], cost: Callable[[int], int]) -> list[State]:
    """An equivalent automaton. `cost` prices a move by its set of steps."""
    direct = remove_empty_moves(states)
    if direct is None:
        return states
    if len(direct) > _SMALL:
        return direct
    merged = merge_equivalent(direct)
    subsets = determinise(merged, most=2 * len(merged) + 4)
    if subsets is None:
        return merged

    def size(candidate: list[State]) -> tuple[int, int]:
        return len(candidate), sum(cost(s) for state in candidate for s in state.moves.values())

    # A tie goes to the deterministic one: in `a*/a/a` it has each far vertex in one state, not 3.
    minimal = merge_equivalent(subsets)
    no_worse = all(new <= old for new, old in zip(size(minimal), size(merged), strict=True))
    return minimal if no_worse else merged


def remove_empty_moves(states: list[State]) -> list[State] | None:
    """None if that would blow up, as it would for `(a?/b?){2500}`."""
    moves = sum(len(state.moves) + len(state.empty_moves) for state in states)
    budget = _GROWTH * moves + _ALLOWANCE

    def close(first: int) -> tuple[bool, dict[int, int]] | None:
        nonlocal budget
        closed, members, seen = State(), [first], {first}
        for member in members:
            state = states[member]
            budget -= len(state.moves) + len(state.empty_moves)
            closed.accepting |= state.accepting
            for target, steps in state.moves.items():
                closed.add_move(target, steps)
            for target in state.empty_moves:
                if target not in seen:
                    seen.add(target)
                    members.append(target)
        return (closed.accepting, closed.moves) if budget >= 0 else None

    return _explore(0, close, most=len(states))


def merge_equivalent(states: list[State]) -> list[State]:
    """Merge bisimilar states, by splitting blocks until all members of each move alike."""
    blocks = [0] * len(states)

    def in_blocks(state: State) -> tuple[bool, dict[int, int]]:
        merged = State()
        for target, steps in state.moves.items():
            merged.add_move(blocks[target], steps)
        return state.accepting, merged.moves

    while True:
        numbers: dict[Hashable, int] = {}
        finer = [
            numbers.setdefault((accepting, frozenset(moves.items())), len(numbers))
            for accepting, moves in map(in_blocks, states)
        ]
        if len(numbers) == len(states):
            return states
        if finer == blocks:
            break
        blocks = finer
    members = dict(zip(blocks, states, strict=True))
    return _explore(0, lambda block: in_blocks(members[block]), most=len(states)) or states


def determinise(states: list[State], *, most: int) -> list[State] | None:
    """The subset construction, or None if it needs more than `most` states."""

    def advance(members: frozenset[int]) -> tuple[bool, dict[frozenset[int], int]] | None:
        together = State()
        for member in sorted(members):
            together.accepting |= states[member].accepting
            for target, steps in states[member].moves.items():
                together.add_move(target, steps)
        # Disjoint sets of steps, each under the set of states to which it leads.
        cells: dict[frozenset[int], int] = {frozenset(): -1}
        for target, steps in together.moves.items():
            cells = {
                key: part
                for targets, cell in cells.items()
                for key, part in ((targets | {target}, cell & steps), (targets, cell & ~steps))
                if part
            }
            if len(cells) > most:
                return None
        del cells[frozenset()]
        return together.accepting, cells

    return _explore(frozenset({0}), advance, most=most)


def _explore(
    start: Key, visit: Callable[[Key], tuple[bool, dict[Key, int]] | None], *, most: int
) -> list[State] | None:
    """Number the states that `visit` reaches. None if it gives up, or finds more than `most`."""
    keys, numbers, states = [start], {start: 0}, []
    for key in keys:
        visited = visit(key)
        if visited is None or len(keys) > most:
            return None
        accepting, moves = visited
        for target in moves:
            if target not in numbers:
                numbers[target] = len(keys)
                keys.append(target)
        states.append(State({numbers[key]: steps for key, steps in moves.items()}, [], accepting))
    return states
