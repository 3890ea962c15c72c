import itertools
import random

import pytest

from crpq_store.planner import Move, build_automaton
from crpq_store.syntax import parse_path
from tests import oracle
from tests.generators import random_path

STEPS = [(label, backward) for label in ("a", "b", "c", "other") for backward in (False, True)]


def build(text, **options):
    return build_automaton(parse_path(text), **options)


def closed(automaton, states):
    states = list(states)
    for state in states:
        states += set(automaton.empty_moves[state]).difference(states)
    return states


def accepts(automaton, word):
    states = closed(automaton, [0])
    for label, backward in word:
        moves = [move for state in states for move in automaton.moves[state]]
        taken = [m for m in moves if m.backward == backward and (label in m.labels) != m.negated]
        states = closed(automaton, {move.target for move in taken})
    return not automaton.accepting.isdisjoint(states)


def wander(rng, automaton):
    """A word along the automaton's moves, since random long words are nearly all refused."""
    word, state = [], 0
    for _ in range(rng.randint(1, 9)):
        moves = [move for each in closed(automaton, [state]) for move in automaton.moves[each]]
        if not moves:
            break
        move = rng.choice(moves)
        word.append(("other" if move.negated else rng.choice(move.labels), move.backward))
        state = move.target
    return word


def size(automaton):
    return len(automaton.moves), sum(map(len, automaton.moves))


@pytest.mark.parametrize("seed", range(6))
def test_accepts_what_an_independent_matcher_does(seed):
    rng = random.Random(seed)
    short = [word for length in range(3) for word in itertools.product(STEPS, repeat=length)]
    for _ in range(70):
        path = random_path(rng, rng.randint(1, 4))
        text = oracle.path_text(path)
        forward, backward = build(text), build(text, reverse=True)
        words = [wander(rng, forward) for _ in range(12)]
        words += [[*word[:-1], rng.choice(STEPS)] for word in words]
        words += [[(a, not b) for a, b in reversed(wander(rng, backward))] for _ in range(12)]
        for word in short + words:
            expected = oracle.matches(path, [{step} for step in word])
            assert accepts(forward, word) == expected, (text, word)
            assert accepts(backward, [(a, not b) for a, b in reversed(word)]) == expected, text
        assert forward.nullable == backward.nullable == oracle.matches(path, [])


@pytest.mark.parametrize("outer", ["{2}", "{,2}", "{2,3}", "{2,}", "*", "+", "?", "{0}"])
@pytest.mark.parametrize("inner", ["{2}", "{,2}", "{1,2}", "{3,4}", "{2,}", "*", "+", "?"])
def test_stacked_repeats_allow_the_right_counts(inner, outer):
    stacked = parse_path(f"a{inner}{outer}")
    path = ("repeat", ("label", "a"), stacked.path.low, stacked.path.high)
    path = ("repeat", path, stacked.low, stacked.high)
    automaton = build_automaton(stacked)
    for length in range(14):
        word = [("a", False)] * length
        assert accepts(automaton, word) == oracle.matches(path, [{step} for step in word])


@pytest.mark.parametrize(
    ("text", "states", "moves", "looping"),
    [
        ("()", 1, 0, False),
        ("a{0}*", 1, 0, False),
        ("a", 2, 1, False),
        ("a|b|c", 2, 1, False),
        ("a|^b", 2, 2, False),
        ("a|!a|b", 2, 1, False),
        ("a*", 1, 1, True),
        ("a*/a*", 1, 1, True),
        ("(a*/b*)*", 1, 1, True),
        ("a+", 2, 2, True),
        ("a/a*", 2, 2, True),
        ("a*/a", 2, 2, True),
        ("(a|b)+", 2, 2, True),
        ("a{1,3}", 4, 3, False),
        ("a?/a?/a?", 4, 3, False),
        ("a*/a/a", 3, 3, True),
        ("a/b|a/c", 3, 2, False),
        ("a/c|b/c", 3, 2, False),
        ("in/a*/out", 3, 3, True),
        ("_*/a", 2, 2, True),
        ("a*/(b|c|d)/(a|e)*", 2, 3, True),
        ("(a|b)*/a/(a|b){8}", 10, 10, True),
        ("(a?){5000}", 5001, 5000, False),
    ],
)
def test_is_as_small_as_one_would_draw_it(text, states, moves, looping):
    for automaton in build(text), build(text, reverse=True):
        assert size(automaton) == (states, moves)
        assert automaton.looping == looping
        assert not any(automaton.empty_moves)


def test_moves_spell_their_labels():
    assert build("a|b|^c").moves[0] == (
        Move(1, False, False, ("a", "b")),
        Move(1, True, False, ("c",)),
    )
    assert build("_", reverse=True).moves[0] == (Move(1, True, True, ()),)
    assert build("!^a").moves[0] == (Move(1, True, True, ("a",)),)
    assert build("!(a|b)|a").moves[0] == (Move(1, False, True, ("b",)),)


def test_a_closure_before_fixed_steps_is_moved_behind_them():
    assert [[move.target for move in moves] for moves in build("a*/a/a").moves] == [[1], [2], [2]]


@pytest.mark.parametrize(
    ("text", "steps"),
    [
        ("(a?/b?){2500}", 5000),
        ("((a?/b?){1000})*", 2000),
        ("/".join(["a?"] * 3000), 3000),
        ("/".join(f"l{i}" for i in range(3000)), 3000),
        ("(" + "|".join(f"l{i}/m{i}" for i in range(1500)) + ")+", 3000),
        ("(a" + "*+" * 40 + "/b){1000}", 2000),
        ("^(a?/" * 45 + "b" + "|c)*" * 45, 100),
    ],
    ids=range(7),
)
def test_size_is_linear_in_the_expanded_path(text, steps):
    automaton = build(text)
    states, moves = size(automaton)
    assert states <= 3 * steps
    assert moves + sum(map(len, automaton.empty_moves)) <= 12 * steps + 300


def test_empty_moves_stay_where_removing_them_would_blow_up():
    automaton = build("(a?/b?){100}")
    assert any(automaton.empty_moves)
    assert automaton.nullable
    assert not automaton.looping
    assert accepts(automaton, [("b", False)] * 100)
    assert not accepts(automaton, [("b", False)] * 101)
