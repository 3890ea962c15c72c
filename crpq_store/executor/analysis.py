"""What `explain(analyze=True)` reports."""

from __future__ import annotations

import time
from typing import Any

from crpq_store.executor.bags import BagResult
from crpq_store.executor.calibrate import Calibrated
from crpq_store.executor.prepared import Prepared, Shape

_SUMMED = ("rows", "rounds", "light_sources", "heavy_sources", "seconds")


class Analysis:
    """Figures of one run. Those of a bag are sums over the parts of the answer."""

    def __init__(self, prepared: Prepared) -> None:
        self._started = time.perf_counter()
        self._parts = 0
        self._rules: dict[Shape, dict[str, Any]] = {
            shape: {
                "domains": dict.fromkeys(shape.rule.names(shape.rule.joined), 0),
                "join": "none: calibration left no answer",
                "bags": [],
            }
            for shape in prepared.shapes
        }

    def add_rule(self, rule: Calibrated) -> None:
        plan = rule.shape.rule
        # A variable of degree 1 becomes a filter, and its own domain is never made exact.
        kept = rule.shape.joined.union(*(arc.ends for arc in rule.arcs.values()))
        self._rules[rule.shape] = {
            "domains": {
                plan.variables[each].name: len(rule.domains[each]) for each in sorted(kept)
            },
            "join": _join_name(rule.shape),
            "bags": [
                {
                    "free": plan.names(bag.ends),
                    "strategy": "calibration",
                    **dict.fromkeys(_SUMMED, 0),
                }
                for bag in plan.bags
            ],
        }
        for bag, figures in zip(plan.bags, self._rules[rule.shape]["bags"], strict=True):
            if bag.links:
                figures["strategy"] = "OSPG with promotion" if bag.promoted else "OSPG"
            else:
                figures["rows"] = len(rule.domains[bag.ends[0]])

    def add_part(self, rules: list[Calibrated], results: list[list[BagResult]]) -> None:
        self._parts += 1
        for rule, bags in zip(rules, results, strict=True):
            entries = zip(rule.shape.rule.bags, self._rules[rule.shape]["bags"], strict=True)
            linked = [figures for bag, figures in entries if bag.links]
            for figures, result in zip(linked, bags, strict=True):
                for name in _SUMMED:
                    figures[name] += getattr(result, name)

    def to_dict(self, rows: int, work: int) -> dict[str, Any]:
        return {
            "rows": rows,
            "seconds": time.perf_counter() - self._started,
            "work": work,
            "parts": self._parts,
            "rules": list(self._rules.values()),
        }


def _join_name(shape: Shape) -> str:
    if not shape.rule.acyclic:
        return "worst-case optimal"
    return "factorised" if len(shape.joined) > 1 else "none: calibration gives the answer"
