"""Random graphs and queries with the oracle's answers, all drawn from one `random.Random`."""

from typing import NamedTuple

from tests import oracle
from tests.oracle import Rule

LABELS = ("a", "b", "c")
# Names that are hard to quote, and one that a parameter can give as an int.
_ODD_VERTICES = ("7", 'q"\\', "é 猫")
_ODD_LABEL = "d e"
_ABSENT = "absent"
# The oracle lists every row, so the vertices to the power of the columns stays near this.
_MOST_ROWS = 4000


class Case(NamedTuple):
    edges: list
    text: str
    params: dict
    rows: set


class WalkCase(NamedTuple):
    """A question for `shortest_path`. `length` is None if no walk matches."""

    edges: list
    source: str
    text: str
    target: str
    length: int | None
    path: tuple

    def is_shortest(self, walk):
        if walk is None or self.length is None:
            return walk is None and self.length is None
        return len(walk) == self.length and oracle.is_matching_walk(
            self.path, self.edges, self.source, self.target, walk
        )


def random_graph(rng, most_vertices=9):
    """Shuffled distinct edges: dense, acyclic, round a hub, or along a chain that may close."""
    size = rng.randint(min(most_vertices, 1 + most_vertices // 3), most_vertices)
    names = [f"v{i}" for i in range(size)]
    if rng.random() < 0.2:
        names[rng.randrange(size)] = rng.choice(_ODD_VERTICES)
    kind = rng.choice(("any", "any", "acyclic", "hub", "chain"))
    edges = set()
    if kind == "chain":
        edges = {(names[i], "a", names[(i + 1) % size]) for i in range(size - rng.randint(0, 1))}
    for _ in range(rng.randint(size, 2 * size if kind == "chain" else 4 * size)):
        ends = [rng.randrange(size), rng.randrange(size)]
        if kind == "acyclic":
            ends.sort()
            if ends[0] == ends[1]:
                continue
        elif kind == "hub" and rng.random() < 0.7:
            ends[rng.randrange(2)] = 0
        label = _ODD_LABEL if rng.random() < 0.03 else rng.choice(LABELS)
        edges.add((names[ends[0]], label, names[ends[1]]))
    edges = sorted(edges)
    rng.shuffle(edges)
    return edges


def random_path(rng, depth=2):
    def label():
        return rng.choice((_ODD_LABEL, "unknown")) if rng.random() < 0.04 else rng.choice(LABELS)

    def labels(least):
        return tuple(label() for _ in range(rng.randint(least, 2)))

    def inner():
        return random_path(rng, depth - 1)

    weights = {"label": 14, "any": 1, "not": 2, "empty": 0.5}
    if depth > 0:
        weights |= {"inverse": 5, "then": 7, "or": 6, "closure": 11, "counted": 4, "sparse": 0.3}
    kind = rng.choices(list(weights), list(weights.values()))[0]
    match kind:
        case "label":
            return kind, label()
        case "not":
            lists = [labels(1), labels(0) if rng.random() < 0.5 else ()]
            rng.shuffle(lists)
            return kind, *lists
        case "inverse":
            return kind, inner()
        case "then" | "or":
            return kind, *(inner() for _ in range(rng.choice((2, 2, 3))))
        case "closure":
            return "repeat", inner(), *rng.choice(((0, None), (1, None), (1, None), (0, 1)))
        case "counted":
            low = rng.randint(0, 2)
            return "repeat", inner(), low, rng.choice((None, low, low + 1, low + 2))
        case "sparse":
            # Long enough that its automaton keeps its empty moves.
            optional = [("repeat", random_path(rng, 0), 0, 1) for _ in range(2)]
            return "repeat", ("then", *optional), 24, 24
    return (kind,)


# A body is (pairs of variable numbers, the free ones). Variables are numbered from 0 with no gap.


def _tree(rng, size):
    return [(rng.randrange(variable), variable) for variable in range(1, size)]


def _some(rng, size, least=1, most=4):
    return rng.sample(range(size), rng.randint(min(least, size), min(most, size)))


def _pair(rng):
    return [(0, 1)], [0, 1]


def _chain(rng):
    size = rng.randint(3, 5)
    return [(i, i + 1) for i in range(size - 1)], [0, size - 1]


def _any_tree(rng):
    size = rng.randint(2, 7)
    return _tree(rng, size), _some(rng, size)


def _star(rng):
    leaves = range(1, rng.choice((4, 4, 5)))
    return _stretch(rng, [(0, leaf) for leaf in leaves]), list(leaves)


def _promoted(rng):
    """Two or three promoted variables in one bag."""
    pairs, free = [(0, 1), (0, 2), (0, 3), (1, 4), (1, 5)], [2, 3, 4, 5]
    if rng.random() < 0.3:
        pairs, free = [*pairs, (5, 6), (5, 7)], [2, 3, 4, 6, 7]
    return _stretch(rng, pairs), free


def _bags(rng):
    """Atoms, chains and stars, each hung from a free variable."""
    pairs, free = [], [0]
    while len(free) < 4:
        shared, new = rng.choice(free), len(pairs) + 1
        leaves = [new + 1 + i for i in range(rng.randint(0, 2))]
        pairs += [(shared, new), *((new, leaf) for leaf in leaves)]
        free += leaves or [new]
    return pairs, free


def _boolean(rng):
    return rng.choice((_any_tree, _any_tree, _cycle, _disconnected))(rng)[0], []


def _disconnected(rng):
    first, second = rng.randint(2, 4), rng.randint(2, 3)
    pairs = _tree(rng, first) + [(x + first, y + first) for x, y in _tree(rng, second)]
    return pairs, _some(rng, first + second)


def _cycle(rng):
    size = rng.randint(3, 5)
    pairs = [(i, (i + 1) % size) for i in range(size)]
    for _ in range(rng.choice((0, 0, 1, 2))):
        pairs.append((rng.randrange(size), size))
        size += 1
    return pairs, _some(rng, size)


def _tangle(rng):
    """A tree with atoms added anywhere, so that cycles share atoms or lie apart."""
    size = rng.randint(3, 6)
    extra = [(rng.randrange(size), rng.randrange(size)) for _ in range(rng.randint(2, 3))]
    return _tree(rng, size) + extra, _some(rng, size)


def _star_on_cycle(rng):
    pairs = [(0, 1), (1, 2), (2, 0), (0, 3), (3, 4), (3, 5)]
    return pairs, [4, 5, *_some(rng, 3, least=0, most=2)]


def _self_loop(rng):
    size = rng.randint(1, 4)
    looped = rng.randrange(size)
    return [*_tree(rng, size), (looped, looped)], _some(rng, size)


def _parallel(rng):
    size = rng.randint(2, 4)
    pairs = _tree(rng, size)
    return pairs + rng.choices(pairs, k=rng.randint(1, 2)), _some(rng, size)


def _any_body(rng):
    return rng.choice((_pair, _chain, _any_tree, _any_tree, _star, _cycle, _disconnected))(rng)


def _stretch(rng, pairs):
    """Now and then put a new variable in the middle of an atom."""
    if rng.random() < 0.4:
        middle = len(pairs) + 1
        source, target = pairs.pop(rng.randrange(len(pairs)))
        pairs += [(source, middle), (middle, target)]
    return pairs


_BODIES = {
    "pair": _pair,
    "chain": _chain,
    "anchored": _any_tree,
    "tree": _any_tree,
    "star": _star,
    "promoted": _promoted,
    "bags": _bags,
    "boolean": _boolean,
    "disconnected": _disconnected,
    "cycle": _cycle,
    "tangle": _tangle,
    "star-on-cycle": _star_on_cycle,
    "self-loop": _self_loop,
    "parallel": _parallel,
    "unequal": _any_body,
    "union": _any_body,
}
SHAPES = tuple(_BODIES)


def random_case(rng, shape=None, most_vertices=9):
    """A graph, a query and its rows. With `most_vertices` near 100 keep to narrow shapes."""
    shape = shape or rng.choice(SHAPES)
    # An empty answer says little, so most are drawn again.
    while True:
        case = _draw_case(rng, shape, most_vertices)
        if case.rows or rng.random() < 0.3:
            return case


def random_walk_case(rng):
    edges, path = random_graph(rng), random_path(rng, 3)
    lengths = oracle.distances(path, edges)
    if lengths and rng.random() < 0.75:
        # The longer of two, since short walks are the common ones.
        source, target = max(rng.choices(sorted(lengths), k=2), key=lengths.get)
    else:
        source, target = rng.choices([*sorted(oracle.vertices(edges)), _ABSENT], k=2)
    return WalkCase(
        edges, source, oracle.path_text(path), target, lengths.get((source, target)), path
    )


def _draw_case(rng, shape, most_vertices):
    bodies = [_BODIES[shape](rng)]
    if shape == "union":
        bodies += [rng.choice((bodies[0], _any_body(rng))) for _ in range(rng.randint(1, 2))]
    arity = min(len(free) for _, free in bodies)
    if shape == "union" and rng.random() < 0.08:
        arity = 0
    edges = random_graph(rng, min(most_vertices, int(_MOST_ROWS ** (1 / max(arity, 1)))))
    if rng.random() < 0.01:
        edges = []
    names, params = sorted(oracle.vertices(edges)), {}
    rules = [
        _random_rule(rng, shape, pairs, rng.sample(free, arity), lambda: _value(rng, names, params))
        for pairs, free in bodies
    ]
    return Case(edges, oracle.query_text(rules), params, oracle.evaluate(rules, edges, params))


def _value(rng, names, params):
    """A constant or a parameter. A new parameter is put in `params`."""

    def name():
        return rng.choice(names) if names and rng.random() < 0.93 else _ABSENT

    def argument():
        chosen = name()
        return int(chosen) if chosen.isdigit() else chosen

    if rng.random() < 0.5:
        return "constant", name()
    if params and rng.random() < 0.3:
        return "parameter", rng.choice(list(params))
    key = f"p{len(params)}"
    many = [argument() for _ in range(rng.choice((0, 1, 2, 2, 3, 3, 4)))]
    params[key] = many if rng.random() < 0.5 else argument()
    return "parameter", key


def _random_rule(rng, shape, pairs, free, value):
    size = 1 + max(map(max, pairs))
    terms = [("variable", f"X{number}") for number in range(size)]
    ends = [variable for pair in pairs for variable in pair]
    for leaf in range(size):
        if leaf not in free and ends.count(leaf) == 1 and rng.random() < 0.5:
            terms[leaf] = ("variable", "_") if rng.random() < 0.5 else value()
    joined = [[terms[source], terms[target]] for source, target in pairs]
    named = [term for term in terms if term[0] == "variable" and term[1] != "_"]
    if named and (shape == "anchored" or rng.random() < 0.12):
        joined += [[rng.choice(named), value()] for _ in range(rng.choice((1, 1, 2)))]
    if rng.random() < 0.02:
        joined.append([value(), value()])
    atoms = []
    for pair in joined:
        rng.shuffle(pair)
        atoms.append((random_path(rng, rng.choice((1, 2, 2, 3))), *pair))
    rng.shuffle(atoms)

    inequalities = []
    if named and (shape == "unequal" or rng.random() < 0.08):
        for _ in range(rng.choice((1, 1, 2, 3))):
            kind = rng.random()
            if kind < 0.55 and len(named) > 1:
                sides = rng.sample(named, 2)
            elif kind < 0.88:
                sides = [rng.choice(named), value()]
            else:
                sides = [value(), value()] if kind < 0.97 else [rng.choice(named)] * 2
            rng.shuffle(sides)
            inequalities.append(tuple(sides))
    return Rule(tuple(terms[variable][1] for variable in free), tuple(atoms), tuple(inequalities))
