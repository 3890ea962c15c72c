"""Atoms, links and bounds as text."""

from __future__ import annotations

from crpq_store.planner.model import Link, RulePlan
from crpq_store.syntax import print_path, tree


def link_path(plan: RulePlan, link: Link) -> tree.Path:
    """The composition of a link's atoms, from its source to its target."""
    parts: list[tree.Path] = []
    for atom, backward in link.steps:
        path = plan.atoms[atom].node.path
        if backward:
            path = path.path if isinstance(path, tree.Inverse) else tree.Inverse(path)
        parts.append(path)
    return parts[0] if len(parts) == 1 else tree.Sequence(tuple(parts))


def link_text(plan: RulePlan, link: Link) -> str:
    """A contracted atom in the query language, such as `r3/^r4(B, E)`."""
    return _applied(plan, print_path(link_path(plan, link)), link.source, link.target)


def atom_text(plan: RulePlan, number: int) -> str:
    atom = plan.atoms[number]
    return _applied(plan, atom.text, atom.source, atom.target)


def paper_bound(contraction_width: int) -> str:
    """The data complexity of the paper's main theorem."""
    if contraction_width == 0:
        return "O(|E| + |E|·OUT^(1/2) + OUT)"
    half, whole = _vertices_to_the(contraction_width, 2), _vertices_to_the(contraction_width, 1)
    return f"O(|E| + |E|·OUT^(1/2)·{half} + OUT·{whole})"


def propagation_bound(most_ends: int) -> str:
    """The data complexity of capped set propagation, which promoted variables do not enter."""
    ends = max(most_ends, 2)
    return f"O(|E| + |E|·OUT^({ends - 1}/{ends}) + OUT)"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _vertices_to_the(numerator: int, denominator: int) -> str:
    if numerator % denominator:
        return f"|V|^({numerator}/{denominator})"
    return "|V|" if numerator == denominator else f"|V|^{numerator // denominator}"


def _applied(plan: RulePlan, path: str, source: int, target: int) -> str:
    return f"{path}({plan.variables[source].name}, {plan.variables[target].name})"
