"""A described plan's query graph for Graphviz and Mermaid.

Nodes have generated identifiers, and users' text appears only in escaped labels.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from crpq_store.planner.report import head_text
from crpq_store.syntax.diagnostics import shorten

# Graphviz refuses a string past 16 kB, and nobody reads a long one in a picture.
_LONGEST_LABEL = 200
_DOT_SHAPES = {
    "free": "doublecircle",
    "constant": "box",
    "promoted": "diamond",
    "joined": "diamond",
}
_MERMAID_SHAPES = {
    "free": "((({})))",
    "constant": "[{}]",
    "promoted": "{{{}}}",
    "joined": "{{{}}}",
}


class _Picture(NamedTuple):
    identifier: str
    title: str
    # (identifier, role, lines of its label)
    nodes: list[tuple[str, str, list[str]]]
    # (source, target, whether it is only a filter, lines of its label)
    edges: list[tuple[str, str, bool, list[str]]]


def render_dot(data: dict[str, Any]) -> str:
    lines = ["digraph plan {", "  rankdir=LR;"]
    for picture in _pictures(data):
        lines.append(f"  subgraph cluster_{picture.identifier} {{")
        lines.append(f"    label={_dot_label([picture.title])};")
        for node, role, label in picture.nodes:
            shape = _DOT_SHAPES.get(role, "ellipse")
            lines.append(f"    {node} [label={_dot_label(label)}, shape={shape}];")
        for source, target, is_filter, label in picture.edges:
            style = ", style=dashed" if is_filter else ""
            lines.append(f"    {source} -> {target} [label={_dot_label(label)}{style}];")
        lines.append("  }")
    return "\n".join([*lines, "}"])


def render_mermaid(data: dict[str, Any]) -> str:
    lines = ["flowchart LR"]
    for picture in _pictures(data):
        lines.append(f"  subgraph {picture.identifier} [{_mermaid_label([picture.title])}]")
        for node, role, label in picture.nodes:
            shape = _MERMAID_SHAPES.get(role, "([{}])")
            lines.append(f"    {node}{shape.format(_mermaid_label(label))}")
        for source, target, is_filter, label in picture.edges:
            arrow = "-.->" if is_filter else "-->"
            lines.append(f"    {source} {arrow}|{_mermaid_label(label)}| {target}")
        lines.append("  end")
    return "\n".join(lines)


def _pictures(data: dict[str, Any]) -> Iterator[_Picture]:
    measured = data["analysis"]["rules"] if "analysis" in data else []
    for number, rule in enumerate(data.get("rules", [data])):
        running = rule.get("runs_as", rule)
        domains = measured[number]["domains"] if number < len(measured) else {}
        width = running["contraction_width"]
        shape = "cyclic" if width is None else f"contraction width {width}"
        title = ", ".join([head_text(rule), *rule["inequalities"]]) + f": {shape}"
        picture = _Picture(f"r{number}", title, [], [])
        for position, variable in enumerate(running["query_graph"]["variables"]):
            name, role = variable["name"], variable["role"]
            label = [name]
            if role not in ("free", "constant"):
                label.append(f"step {variable['step']}" if role == "eliminated" else role)
            if name in domains:
                label.append(f"domain {domains[name]:,}")
            picture.nodes.append((f"r{number}v{position}", role, label))
        for atom in running["query_graph"]["atoms"]:
            is_filter = atom["bag"] is None
            label = [atom["path"], "filter" if is_filter else f"bag {atom['bag'] + 1}"]
            source, target = (f"r{number}v{atom[end]}" for end in ("source", "target"))
            picture.edges.append((source, target, is_filter, label))
        yield picture


def _dot_label(lines: list[str]) -> str:
    # Graphviz reads backslash escapes and HTML entities even in a plain string.
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return (
        '"' + "\\n".join(shorten(line, _LONGEST_LABEL).translate(escapes) for line in lines) + '"'
    )


def _mermaid_label(lines: list[str]) -> str:
    # Mermaid reads HTML, Markdown, icons and formulas in labels, so nearly all signs are entities.
    def escape(line: str) -> str:
        return "".join(c if c.isalnum() or c in " ,/" else f"#{ord(c)};" for c in line)

    return '"' + "<br>".join(escape(shorten(line, _LONGEST_LABEL)) for line in lines) + '"'
