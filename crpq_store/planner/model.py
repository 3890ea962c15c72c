"""What the executor runs. Variables and atoms are numbered by their position in the rule."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from crpq_store.planner.automaton import Automaton, build_automaton
from crpq_store.syntax import tree
from crpq_store.syntax.printer import print_path

Value: TypeAlias = tree.Constant | tree.Parameter
# An atom, and whether it is walked from its target to its source.
Step: TypeAlias = tuple[int, bool]


@dataclass(frozen=True, slots=True)
class Variable:
    """A vertex of the query graph.

    Each occurrence of a constant or parameter is a variable of its own, with that `anchor`; each
    `_` is one too, named `_1`, `_2`, ... `excluded` holds what it is compared with by `!=`, other
    than variables. `term` is its first occurrence in an atom.
    """

    name: str
    anchor: Value | None
    excluded: tuple[Value, ...]
    term: tree.Term


@dataclass(frozen=True, eq=False)
class PlanAtom:
    """An edge of the query graph. `node` is the atom as it was written, with its span."""

    source: int
    target: int
    node: tree.Atom

    @cached_property
    def text(self) -> str:
        """The path alone."""
        return print_path(self.node.path)

    @cached_property
    def forward(self) -> Automaton:
        return build_automaton(self.node.path)

    @cached_property
    def backward(self) -> Automaton:
        """Walks from the target to the source."""
        return build_automaton(self.node.path, reverse=True)


@dataclass(frozen=True, slots=True)
class Link:
    """A contracted atom: `steps` lead from `source` to `target` through eliminated variables."""

    source: int
    target: int
    steps: tuple[Step, ...]


@dataclass(frozen=True, slots=True)
class Bag:
    """A tree of links whose leaves are `ends` and whose inner vertices are `promoted`.

    `ends` are in the order of `RulePlan.joined`. A bag of one end has no links. In a cyclic rule
    a link may return to its source X; its bag has the ends (X, X).
    """

    ends: tuple[int, ...]
    promoted: tuple[int, ...]
    links: tuple[Link, ...]


@dataclass(frozen=True, eq=False)
class RulePlan:
    """How one rule is answered.

    `free` is the head, then the variables that are planned as free because of `!=`. `joined` is
    `free`, then the bound variables that cycles keep: all the ends of all the bags. An atom is in
    the links of at most one bag, and the others are filters, which calibration applies.

    `unequal` pairs variables, perhaps one with itself; `comparisons` have no variable. `cycles`
    are closed walks: part of a fundamental cycle basis, shortest first.
    """

    rule: tree.Rule
    variables: tuple[Variable, ...]
    atoms: tuple[PlanAtom, ...]
    head: tuple[int, ...]
    free: tuple[int, ...]
    joined: tuple[int, ...]
    bags: tuple[Bag, ...]
    unequal: tuple[tuple[int, int], ...]
    comparisons: tuple[tuple[Value, Value], ...]
    cycles: tuple[tuple[Step, ...], ...]
    cheaper: RulePlan | None = None

    @property
    def acyclic(self) -> bool:
        return not self.cycles

    @property
    def runs_as(self) -> RulePlan:
        """The plan to execute, with the same variables and atoms.

        A bound variable that is compared only with values need not be free: a filter will do.
        """
        return self.cheaper or self

    def names(self, variables: tuple[int, ...] | list[int]) -> list[str]:
        return [self.variables[variable].name for variable in variables]

    def start_of(self, step: Step) -> int:
        atom = self.atoms[step[0]]
        return atom.target if step[1] else atom.source


@dataclass(frozen=True, eq=False)
class QueryPlan:
    """The union of the rules of one name. `parameters` holds the first occurrence of each."""

    name: str
    columns: tuple[str, ...]
    rules: tuple[RulePlan, ...]
    parameters: dict[str, tree.Parameter]
    labels: tuple[str, ...]
    warnings: tuple[str, ...]
