"""A plan as plain data, which is all that `Plan`, its renderings and the socket know."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from crpq_store.planner import wording
from crpq_store.planner.build import plan_query
from crpq_store.planner.facts import NO_BOUND, RuleFacts
from crpq_store.planner.model import QueryPlan, RulePlan
from crpq_store.planner.public import Plan
from crpq_store.syntax import print_term


def plan(text: str, *, name: str | None = None) -> Plan:
    """The plan of a query. It needs no graph, no parameters and no event loop.

    `name` chooses among several queries in one text. Raises QueryError for a mistake in the
    text, and LimitError if it passes a limit of the language.
    """
    return describe(plan_query(text, name))


def describe(query: QueryPlan, analysis: Mapping[str, Any] | None = None) -> Plan:
    rules = [describe_rule(rule) for rule in query.rules]
    data = rules[0] if len(rules) == 1 else _describe_union(query, rules)
    data["parameters"] = list(query.parameters)
    data["warnings"] = list(query.warnings)
    if analysis is not None:
        data["analysis"] = analysis
    return Plan(data)


def describe_rule(rule: RulePlan) -> dict[str, Any]:
    """Quadratic in the atoms at worst, since each bag's order lists nearly every variable."""
    facts = RuleFacts(rule)
    data = _describe_decomposition(facts)
    if not rule.acyclic:
        data["cycle"] = facts.cycle
    data["inequalities"] = [
        f"{print_term(item.left)} != {print_term(item.right)}" for item in rule.rule.inequalities
    ]
    data["notes"] = facts.notes
    if rule.runs_as is not rule:
        data["runs_as"] = _describe_decomposition(RuleFacts(rule.runs_as))
    return data


def _describe_decomposition(facts: RuleFacts) -> dict[str, Any]:
    rule = facts.plan
    most_ends = max(len(bag.ends) for bag in facts.bags)
    bag_of = {
        atom: number
        for number, bag in enumerate(facts.bags)
        for link in bag.links
        for atom, _ in link.steps
    }
    return {
        "name": rule.rule.name,
        "columns": rule.names(rule.head),
        "free": rule.names(rule.free),
        "acyclic": rule.acyclic,
        "free_connex": facts.free_connex,
        "contraction_width": facts.contraction_width,
        "fractional_hypertree_width": facts.fractional_hypertree_width,
        "elimination_order": facts.elimination_order,
        "complexity": facts.complexity,
        "propagation_complexity": wording.propagation_bound(most_ends) if rule.acyclic else None,
        "bags": [
            {
                "free": rule.names(list(dict.fromkeys(bag.ends))),
                "elimination_order": facts.order_in(bag),
                "promoted": rule.names(bag.promoted),
                "atoms": [wording.link_text(rule, link) for link in bag.links],
            }
            for bag in facts.bags
        ],
        "filters": [wording.atom_text(rule, atom) for atom in facts.filters],
        "query_graph": {
            "variables": [
                {"name": variable.name, "role": fate.role, "step": fate.step}
                for variable, fate in zip(rule.variables, facts.fates, strict=True)
            ],
            "atoms": [
                {
                    "path": atom.text,
                    "source": atom.source,
                    "target": atom.target,
                    "bag": bag_of.get(i),
                }
                for i, atom in enumerate(rule.atoms)
            ],
        },
    }


def _describe_union(query: QueryPlan, rules: list[dict[str, Any]]) -> dict[str, Any]:
    cycles = [rule["cycle"] for rule in rules if not rule["acyclic"]]

    def largest(key: str) -> Any:
        return None if cycles else max(rule[key] for rule in rules)

    width = largest("contraction_width")
    data = {
        "name": query.name,
        "columns": list(query.columns),
        "free": list(query.columns),
        "acyclic": not cycles,
        "free_connex": all(rule["free_connex"] for rule in rules),
        "contraction_width": width,
        "fractional_hypertree_width": largest("fractional_hypertree_width"),
        "elimination_order": [],
        "complexity": NO_BOUND if cycles else wording.paper_bound(width),
        "bags": [],
        "notes": [],
        "rules": rules,
    }
    if cycles:
        data["cycle"] = cycles[0]
    return data
