"""What can be typed at the cursor. It goes by the tokens before it, as the rule is unfinished."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Literal, NamedTuple

from crpq_store.lint.analysis import Analysis, Section
from crpq_store.lint.vocabulary import Vocabulary
from crpq_store.results.display import counted
from crpq_store.syntax import print_name, print_vertex, tree
from crpq_store.syntax.builder import WELL_KNOWN_PREFIXES
from crpq_store.syntax.diagnostics import Edit
from crpq_store.syntax.printer import abbreviate, print_string
from crpq_store.syntax.roles import roles
from crpq_store.syntax.tokens import WORD_KINDS, Token, tokenize

Kind = Literal["variable", "parameter", "prefix", "label", "vertex", "snippet"]

MOST_NAMES = 200

_RULE_SNIPPETS = {
    "rule": ("a new rule", "${1:Query}(${2:X}) :- ${3:label}(${2:X}, ${4:Y}).$0"),
    "reachable": (
        "all that a vertex leads to",
        '${1:Query}(Y) :- ${2:label}+("${3:vertex}", Y).$0',
    ),
    "ask": ("a yes or no question", '${1:Query}() :- ${2:label}+("${3:from}", "${4:to}").$0'),
    "prefix": ("declare a prefix", "prefix ${1:ex}: <${2:http://example.org/}>$0"),
    "graph": ("name this file's graph", "# graph: ${1:edges.tsv}$0"),
}
_ITEM_SNIPPETS = {"atom": ("a new atom", "${1:label}(${2:X}, ${3:Y})$0")}
_TYPED_KINDS = WORD_KINDS | {"PREFIXED", "PARAMETER", "INTEGER", "OPEN_STRING"}
_OPEN_IRI = re.compile(r'<[^\s<>"]*')
_REST_OF = {'"': re.compile(r'[^"(),\r\n]*"'), "<": re.compile(r"[^\s<>(),]*>")}


class Completion(NamedTuple):
    """`filter` is what the editor matches the typed text against."""

    kind: Kind
    label: str
    detail: str
    edit: Edit
    filter: str


@dataclass(frozen=True, slots=True)
class _Cursor:
    """`typed` is the unfinished word; the completion replaces it, from `start` up to `end`."""

    before: list[Token]
    typed: str
    start: int
    end: int
    prefixes: Mapping[str, str]

    def offer(self, kind: Kind, text: str, detail: str, filter_: str = "") -> Completion:
        return Completion(kind, text, detail, Edit(self.start, self.end, text), filter_ or text)

    @property
    def wanted(self) -> str:
        """The start of the name that is being typed."""
        if self.typed.startswith(('"', "<")):
            return self.typed[1:]
        prefix, colon, rest = self.typed.partition(":")
        return self.prefixes[prefix] + rest if colon and prefix in self.prefixes else self.typed

    def offer_name(self, kind: Kind, name: str, detail: str) -> Completion:
        """A label or vertex, spelled the way that it was begun where it can be."""
        if self.typed.startswith('"'):
            return self.offer(kind, print_string(name), detail)
        text = print_name(name) if kind == "label" else print_vertex(name)
        if self.typed.startswith("<"):
            return self.offer(kind, text, detail, f"<{name}>")
        short = abbreviate(name, self.prefixes)
        return self.offer(kind, short or text, detail, short or name)


def completions(analysis: Analysis, offset: int, graph: Vocabulary | None) -> Iterator[Completion]:
    section = analysis.section_at(offset)
    cursor = section and _cursor(analysis, section, offset)
    if not section or not cursor:
        return
    role = roles([*cursor.before, Token("NAME", "")])[-1]
    previous = cursor.before[-1].type if cursor.before else ""
    quoted = cursor.typed.startswith(('"', "<"))
    in_body = any(token.type == "IF" for token in cursor.before)
    if role == "prefix":
        for name, iri in WELL_KNOWN_PREFIXES.items():
            yield cursor.offer("prefix", f"{name}: <{iri}>", "prefix")
    elif role == "rule" and not quoted:
        yield from _snippets(cursor, _RULE_SNIPPETS)
    elif role == "variable":
        if not quoted:
            yield from _variables(section, cursor)
        if in_body:
            yield from _values(analysis, cursor, graph)
    elif role == "label":
        yield from _labels(analysis, cursor, graph)
        if not quoted:
            yield from _prefixes(cursor)
        if not quoted and previous in ("IF", "COMMA", "AND"):
            yield from _snippets(cursor, _ITEM_SNIPPETS)
            yield from _variables(section, cursor)


def _cursor(analysis: Analysis, section: Section, offset: int) -> _Cursor | None:
    """None inside a comment."""
    text = analysis.text
    before: list[Token] = []
    start = offset
    for token in tokenize(text, section.offset, offset):
        if (token.end_pos == offset and (token.type in _TYPED_KINDS or token == "$")) or (
            token == "<" and _OPEN_IRI.fullmatch(text, token.start_pos, offset)
        ):
            start = token.start_pos
            break
        if token.type != "COMMENT":
            before.append(token)
        elif token.end_pos == offset:
            return None
    typed = text[start:offset]
    rest = _REST_OF[typed[0]].match(text, offset) if typed[:1] in _REST_OF else None
    return _Cursor(
        before, typed, start, rest.end() if rest else offset, analysis.prefixes_at(start)
    )


def _snippets(cursor: _Cursor, snippets: Mapping[str, tuple[str, str]]) -> Iterator[Completion]:
    for name, (detail, body) in snippets.items():
        yield Completion("snippet", name, detail, Edit(cursor.start, cursor.end, body), name)


def _variables(section: Section, cursor: _Cursor) -> Iterator[Completion]:
    names = (
        str(token)
        for token, role in section.reading.words
        if role == "variable" and section.offset + token.start_pos != cursor.start and token != "_"
    )
    return (cursor.offer("variable", name, "variable") for name in dict.fromkeys(names))


def _prefixes(cursor: _Cursor) -> Iterator[Completion]:
    return (cursor.offer("prefix", f"{name}:", f"<{iri}>") for name, iri in cursor.prefixes.items())


def _values(analysis: Analysis, cursor: _Cursor, graph: Vocabulary | None) -> Iterator[Completion]:
    if not cursor.typed.startswith(('"', "<")):
        parameters = (
            str(token)
            for section in analysis.sections
            for token, role in section.reading.words
            if role == "parameter" and section.offset + token.start_pos != cursor.start
        )
        for name in dict.fromkeys(parameters):
            yield cursor.offer("parameter", name, "parameter")
        yield from _prefixes(cursor)
    if graph is None:
        names = _written(analysis, cursor, tree.Constant)
    else:
        names = graph.vertices_starting(cursor.wanted, MOST_NAMES) if cursor.typed else []
    yield from (cursor.offer_name("vertex", name, "vertex") for name in names)


def _labels(analysis: Analysis, cursor: _Cursor, graph: Vocabulary | None) -> Iterator[Completion]:
    if graph is None:
        for name in _written(analysis, cursor, tree.Label):
            yield cursor.offer_name("label", name, "label")
        return
    wanted = cursor.wanted.lower()
    for name in islice((name for name in graph.labels if wanted in name.lower()), MOST_NAMES):
        yield cursor.offer_name("label", name, counted(graph.labels[name], "edge"))


def _written(analysis: Analysis, cursor: _Cursor, kind: type[tree.Node]) -> list[str]:
    """Without a graph: the labels or the vertices that the rest of the text uses."""
    names = [
        node.name if isinstance(node, tree.Label) else node.value
        for section in analysis.sections
        for node in section.reading.names
        if isinstance(node, kind) and section.offset + node.span.start != cursor.start
    ]
    # The rule being typed seldom parses, so its labels are taken from its tokens.
    for token, role in zip(cursor.before, roles(cursor.before), strict=True):
        if kind is tree.Label and role == "label" and token.type == "NAME":
            names.append(str(token))
    wanted = cursor.wanted.lower()
    return [name for name in dict.fromkeys(names) if wanted in name.lower()][:MOST_NAMES]
