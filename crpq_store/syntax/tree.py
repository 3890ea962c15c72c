"""The typed tree of a query. Names are resolved to their text, and equality ignores spans.

Parentheses leave no node. A path at the nesting limit is about 400 nodes deep, too deep for
recursion (that of `==`, `hash` and `repr` included), so traverse paths with `walk` or `fold`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

from crpq_store.syntax.diagnostics import Diagnostic, Span

T = TypeVar("T")

NOWHERE = Span(0, 0, 1, 1)


@dataclass(frozen=True, slots=True)
class Node:
    span: Span = field(default=NOWHERE, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True, slots=True)
class Label(Node):
    """One edge with this label."""

    name: str


@dataclass(frozen=True, slots=True)
class Wildcard(Node):
    """`_`: one edge with any label."""


@dataclass(frozen=True, slots=True)
class Empty(Node):
    """`()` or `ε`: the path of no edges."""


@dataclass(frozen=True, slots=True)
class NegatedSet(Node):
    """`!(a|^b)`: one edge outside a list. A direction whose list is empty is not walked."""

    forward: tuple[Label, ...]
    backward: tuple[Label, ...]


@dataclass(frozen=True, slots=True)
class Inverse(Node):
    """`^p`."""

    path: Path


@dataclass(frozen=True, slots=True)
class Sequence(Node):
    """`p/q/...`, of two or more parts."""

    parts: tuple[Path, ...]


@dataclass(frozen=True, slots=True)
class Alternative(Node):
    """`p|q|...`, of two or more parts."""

    parts: tuple[Path, ...]


@dataclass(frozen=True, slots=True)
class Repeat(Node):
    """`p{low,high}`, and so `p*`, `p+` and `p?`. `high` is None where there is no bound."""

    path: Path
    low: int
    high: int | None


Path: TypeAlias = Label | Wildcard | Empty | NegatedSet | Inverse | Sequence | Alternative | Repeat


@dataclass(frozen=True, slots=True)
class Variable(Node):
    """Each occurrence of the name `_` is a variable of its own."""

    name: str

    @property
    def anonymous(self) -> bool:
        return self.name == "_"


@dataclass(frozen=True, slots=True)
class Constant(Node):
    """The vertex with this name."""

    value: str


@dataclass(frozen=True, slots=True)
class Parameter(Node):
    """`$name`; the name is kept without the dollar sign."""

    name: str


Term: TypeAlias = Variable | Constant | Parameter


@dataclass(frozen=True, slots=True)
class Atom(Node):
    path: Path
    source: Term
    target: Term


@dataclass(frozen=True, slots=True)
class Inequality(Node):
    left: Term
    right: Term


@dataclass(frozen=True, slots=True)
class Rule(Node):
    """`name(head) :- atoms, inequalities`. `head_span` runs from the name to the `)`."""

    name: str
    head: tuple[Variable, ...]
    atoms: tuple[Atom, ...]
    inequalities: tuple[Inequality, ...] = ()
    head_span: Span = field(default=NOWHERE, compare=False, repr=False, kw_only=True)

    def body_terms(self) -> list[Term]:
        """Every occurrence of a term: those of the atoms, then those of the inequalities."""
        terms = [term for atom in self.atoms for term in (atom.source, atom.target)]
        return terms + [term for item in self.inequalities for term in (item.left, item.right)]


@dataclass(frozen=True, slots=True)
class Prefix(Node):
    """`prefix name: <iri>`, which holds for the text after it."""

    name: str
    iri: str


@dataclass(frozen=True, slots=True)
class Document:
    """What could be read of a text. Without an error among `diagnostics`, every rule is sound."""

    text: str
    rules: tuple[Rule, ...]
    prefixes: tuple[Prefix, ...]
    diagnostics: tuple[Diagnostic, ...]


def children(path: Path) -> tuple[Path, ...]:
    if isinstance(path, Sequence | Alternative):
        return path.parts
    return (path.path,) if isinstance(path, Inverse | Repeat) else ()


def walk(path: Path) -> Iterator[Path]:
    """Every node of a path, parents first, from left to right."""
    waiting = [path]
    while waiting:
        node = waiting.pop()
        yield node
        waiting.extend(reversed(children(node)))


def fold(path: Path, combine: Callable[[Path, list[T]], T]) -> T:
    """Compute `combine(node, values of its children)` from the leaves up."""
    values: list[T] = []
    for node in reversed(list(walk(path))):
        parts = [values.pop() for _ in children(node)]
        values.append(combine(node, parts))
    return values[0]


def labels(path: Path) -> Iterator[Label]:
    """Every label that a path mentions, the negated ones too."""
    for node in walk(path):
        if isinstance(node, Label):
            yield node
        elif isinstance(node, NegatedSet):
            yield from node.forward + node.backward
