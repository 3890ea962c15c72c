"""The size of a graph."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Stats:
    """How many vertices and edges a graph has, and how many edges carry each label."""

    vertices: int
    edges: int
    labels: dict[str, int]
