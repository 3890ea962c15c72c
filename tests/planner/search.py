"""The paper's definitions, followed to the letter on small forests given as lists of pairs."""

from functools import cache
from itertools import combinations


def neighbours(edges, variable):
    return [other for edge in edges if variable in edge for other in edge if other != variable]


def eliminate(edges, variable):
    around = neighbours(edges, variable)
    assert len(around) <= 2, f"{variable} has degree {len(around)}"
    rest = [edge for edge in edges if variable not in edge]
    return [*rest, tuple(around)] if len(around) == 2 else rest


def left_bound(edges, free):
    """The bound variables of the contracted query graph."""
    while True:
        bound = {variable for edge in edges for variable in edge} - set(free)
        low = [variable for variable in bound if len(neighbours(edges, variable)) <= 2]
        if not low:
            return bound
        edges = eliminate(edges, low[0])


def edge_cover(edges, bag):
    """A forest is bipartite, so its best fractional cover is a whole one."""
    useful = [edge for edge in edges if bag.intersection(edge)]
    return next(
        size
        for size in range(len(bag) + 1)
        for chosen in combinations(useful, size)
        if bag <= {variable for edge in chosen for variable in edge}
    )


def best_width(edges, free, width):
    """The least, over free-connex decompositions, of the largest `width(bag)`.

    Each such decomposition is refined by that of an ordering with the bound variables first, in
    which a variable's bag holds what it reaches through earlier ones; both widths are monotone.
    """
    variables = frozenset(variable for edge in edges for variable in edge)
    width = cache(width)

    def bag(variable, earlier):
        reached = [variable]
        for each in reached:
            if each == variable or each in earlier:
                reached += set(neighbours(edges, each)).difference(reached)
        return frozenset(reached) - earlier

    @cache
    def best(earlier):
        choices = variables - earlier - set(free) or variables - earlier
        return min((max(width(bag(v, earlier)), best(earlier | {v})) for v in choices), default=0)

    return best(frozenset())


def contraction_width(edges, free):
    return best_width(edges, free, lambda bag: len(left_bound(edges, bag.intersection(free))))


def fractional_hypertree_width(edges, free):
    return best_width(edges, free, lambda bag: edge_cover(edges, bag))


def is_free_connex(edges, free):
    """In each tree the free variables are connected."""

    def reached(start, allowed):
        found = [start]
        for each in found:
            found += {n for n in neighbours(edges, each) if allowed(n)}.difference(found)
        return set(found).intersection(free)

    return all(reached(v, lambda n: True) == reached(v, lambda n: n in free) for v in free)
