"""A document's symbols, and the colour of each of its tokens."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

from crpq_store.lint.analysis import Analysis, Word
from crpq_store.syntax.diagnostics import Span

# Names from the protocol's standard list, which editors have colours for.
COLOURS = {
    "keyword": "keyword",
    "prefix": "namespace",
    "rule": "function",
    "variable": "variable",
    "parameter": "parameter",
    "label": "property",
    "constant": "string",
    "count": "number",
    "operator": "operator",
    None: "comment",
}


class Symbol(NamedTuple):
    kind: Literal["rule", "prefix"]
    name: str
    detail: str
    span: Span
    name_span: Span


def symbols(analysis: Analysis) -> Iterator[Symbol]:
    for section in analysis.sections:
        for prefix in section.reading.prefixes:
            if prefix.span.end:  # A broken declaration has no place.
                span = section.locate(prefix.span)
                yield Symbol("prefix", f"{prefix.name}:", f"<{prefix.iri}>", span, span)
        for rule in section.reading.findings.rules:
            columns = f"({', '.join(variable.name for variable in rule.head)})"
            name = section.place(rule.span.start, rule.span.start + len(rule.name))
            yield Symbol("rule", rule.name, columns, section.locate(rule.span), name)


def colours(analysis: Analysis) -> Iterator[tuple[int, int, str]]:
    """The start, end and colour of each token that has one. None spans two lines."""
    for section in analysis.sections:
        for word in section.reading.words:
            for start, end, colour in _colours(word):
                yield section.offset + start, section.offset + end, colour


def _colours(word: Word) -> Iterator[tuple[int, int, str]]:
    token, role = word
    start = token.start_pos
    if token.type == "PREFIXED":
        start += token.index(":") + 1
        yield token.start_pos, start, COLOURS["prefix"]
    if role in COLOURS and start < token.end_pos:
        yield start, token.end_pos, COLOURS["count" if token.type == "INTEGER" else role]
