"""What a rule's plan tells its writer: the cost, a cycle, parts that do not meet."""

from __future__ import annotations

from collections.abc import Iterator

from crpq_store.planner import RuleFacts, RulePlan, atom_text
from crpq_store.syntax import tree
from crpq_store.syntax.diagnostics import Diagnostic, shorten

PLAN = "plan"


def plan_remarks(facts: RuleFacts) -> Iterator[Diagnostic]:
    yield Diagnostic(PLAN, facts.summary, facts.plan.rule.head_span, "information")
    if not facts.plan.acyclic:
        yield _cycle(facts)
    yield from _cross_products(facts.plan)


def _cycle(facts: RuleFacts) -> Diagnostic:
    plan, atoms = facts.plan, facts.cycle_atoms
    return Diagnostic(
        "cycle",
        f"this atom closes a cycle through {shorten(', '.join(facts.cycle), 80)}; the rule runs, "
        "but its cost is not bounded by the size of its answer",
        plan.atoms[max(atoms)].node.span,
        "warning",
        related=tuple(
            (plan.atoms[atom].node.span, f"{shorten(atom_text(plan, atom), 80)} is on the cycle")
            for atom in atoms
        ),
    )


def _cross_products(plan: RulePlan) -> Iterator[Diagnostic]:
    """Each part of the body that is apart from the main one, unless it tests a given vertex."""
    part_of = _parts(plan)
    first_atoms: dict[int, tree.Atom] = {}
    for atom in plan.atoms:
        first_atoms.setdefault(part_of[atom.source], atom.node)
    columns = {part_of[variable]: variable for variable in reversed(plan.head)}
    anchored = {part_of[number] for number, each in enumerate(plan.variables) if each.anchor}
    main = next((part for part in first_atoms if part in columns or not columns), None)
    for part, node in first_atoms.items():
        if main is None or part == main or (part in anchored and part not in columns):
            continue
        effect = "it only tests whether such a path exists anywhere"
        if part in columns:
            one, other = map(shorten, plan.names([columns[main], columns[part]]))
            effect = f"every {one} is paired with every {other}"
        yield Diagnostic(
            "cross-product",
            f"cross product: no variable links this atom to the rest of the rule, so {effect}; "
            "check the variables' spelling",
            node.span,
            "warning",
            related=((first_atoms[main].span, "the rest of the rule"),),
        )


def _parts(plan: RulePlan) -> list[int]:
    """A number for each variable's part of the body. A `!=` links too: it shows intent."""
    leaders = list(range(len(plan.variables)))

    def leader(variable: int) -> int:
        while leaders[variable] != variable:
            leaders[variable] = leaders[leaders[variable]]
            variable = leaders[variable]
        return variable

    for one, other in (*((atom.source, atom.target) for atom in plan.atoms), *plan.unequal):
        leaders[leader(one)] = leader(other)
    return [leader(variable) for variable in range(len(leaders))]
