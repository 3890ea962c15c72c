"""The order in which the join binds variables, which decides the key of each bag's relation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush

from crpq_store.executor.bags import KEY_SHARE
from crpq_store.executor.calibrate import Calibrated


@dataclass(slots=True)
class Placement:
    """One step of the join: it binds `variable`, or all other ends of a bag of three or more.

    `sources` and `tests` are numbers of bags. The values come from the sources, and the tests are
    checked once they are bound. A step without sources runs through a whole domain.
    """

    variable: int
    sources: list[int] = field(default_factory=list)
    tests: list[int] = field(default_factory=list)


@dataclass(slots=True)
class Order:
    """`groups` share no bag and no `!=`, so the answer is their cross product."""

    groups: list[list[Placement]]
    keys: dict[int, int]


def order_join(rule: Calibrated, first: int | None = None) -> Order:
    """Binds each variable next to bound ones, and head variables early, so that few rows repeat."""
    plan, bags = rule.shape.rule, rule.shape.bags
    head = frozenset(plan.head)
    touching: defaultdict[int, list[int]] = defaultdict(list)
    for number, bag in enumerate(bags):
        for variable in set(bag.ends):
            touching[variable].append(number)
    order = Order([], {})
    bound: set[int] = set()

    def priority(variable: int, sign: int) -> tuple[bool, int, str]:
        size = len(rule.domains[variable])
        return variable not in head, sign * size, plan.variables[variable].name

    def grow(root: int, steps: list[Placement]) -> None:
        frontier = [(0, priority(root, 1), root)]
        waiting: defaultdict[int, list[int]] = defaultdict(list)
        while frontier:
            variable = heappop(frontier)[-1]
            if variable in bound:
                continue
            step = Placement(variable, waiting[variable])
            steps.append(step)
            fresh = [variable]
            if step.sources and len(bags[step.sources[0]].ends) > 2:
                fresh = [end for end in bags[step.sources[0]].ends if end not in bound]
            bound.update(fresh)
            for key in fresh:
                for number in touching[key]:
                    if number in order.keys:
                        continue
                    order.keys[number] = key
                    others = [end for end in bags[number].ends if end != key]
                    if not others:
                        step.tests.append(number)
                    for other in others:
                        waiting[other].append(number)
                        late = (other not in head) * len(bags) - len(waiting[other])
                        heappush(frontier, (late, priority(other, 1), other))

    for group in _groups(rule):
        steps: list[Placement] = []
        # Large domains make good keys: the sets then hold the few values of the small ones. Among
        # them a centre is best, since bags that hang from the root are counted by their sizes.
        large = KEY_SHARE * max(len(rule.domains[each]) for each in group)
        central = {each: len(touching[each]) * (len(rule.domains[each]) >= large) for each in group}
        for root in sorted(
            group, key=lambda v: (v != first, v not in head, -central[v], priority(v, -1))
        ):
            if root not in bound:
                grow(root, steps)
        order.groups.append(steps)
    return order


def _groups(rule: Calibrated) -> list[list[int]]:
    plan = rule.shape.rule
    ties: Sequence[tuple[int, ...]] = [*(bag.ends for bag in rule.shape.bags), *plan.unequal]
    group_of = {variable: [variable] for variable in plan.joined}
    for first, *others in ties:
        for other in others:
            small, large = sorted((group_of[first], group_of[other]), key=len)
            if small is not large:
                large += small
                group_of.update(dict.fromkeys(small, large))
    return list({id(group): group for group in group_of.values()}.values())
