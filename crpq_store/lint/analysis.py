"""A text of queries, parsed and planned piece by piece, reusing what an edit left alone."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from crpq_store.lint.remarks import plan_remarks
from crpq_store.planner import RuleFacts, plan_rule
from crpq_store.syntax import limits, tree
from crpq_store.syntax.checks import Unions
from crpq_store.syntax.diagnostics import Diagnostic, Lines, Span
from crpq_store.syntax.parser import MOST_ERRORS, gave_up, read_piece
from crpq_store.syntax.pieces import Piece, split
from crpq_store.syntax.roles import Role, roles
from crpq_store.syntax.tokens import Token, tokenize

_DIRECTIVE = re.compile(r"#[ \t]*(graph|param):[ \t]*(\S.*)")


class Word(NamedTuple):
    """A token and what it is for. A comment has no role."""

    token: Token
    role: Role | None


class Directive(NamedTuple):
    """A comment of the form `# key: value`. `start` and `end` are those of the value."""

    key: str
    value: str
    start: int
    end: int


class Reading:
    """What is known of one piece. Its offsets count from the piece's start, so it can move."""

    def __init__(self, text: str, last: bool, prefixes: Mapping[str, str]) -> None:
        self.text = text
        statements = read_piece(Lines(text), Piece(0, len(text), last), prefixes)
        self.rules = statements.rules
        self.prefixes = statements.prefixes
        unsound = {id(rule) for rule in statements.unsound}
        self.plans = [RuleFacts(plan_rule(rule)) for rule in self.rules if id(rule) not in unsound]
        remarks = (remark for facts in self.plans for remark in plan_remarks(facts))
        self.diagnostics = [*statements.diagnostics, *remarks]
        self.errors = sum(each.severity == "error" for each in self.diagnostics)
        used = (token.partition(":")[0] for token in statements.tokens if token.type == "PREFIXED")
        self._assumed = {name: prefixes.get(name) for name in used}

    def holds_under(self, prefixes: Mapping[str, str]) -> bool:
        return all(prefixes.get(name) == iri for name, iri in self._assumed.items())

    @cached_property
    def words(self) -> list[Word]:
        tokens = list(tokenize(self.text))
        found = iter(roles([token for token in tokens if token.type != "COMMENT"]))
        return [Word(token, None if token.type == "COMMENT" else next(found)) for token in tokens]

    @cached_property
    def query_name(self) -> str | None:
        """The name that the piece's rule has, or that it would have if it parsed."""
        if self.rules:
            return self.rules[0].name
        return next((str(word.token) for word in self.words if word.role == "rule"), None)

    @cached_property
    def names(self) -> list[tree.Label | tree.Constant]:
        """The labels and constants, except those that are themselves a mistake."""
        found: list[tree.Label | tree.Constant] = []
        for rule in self.rules:
            found += (label for atom in rule.atoms for label in tree.labels(atom.path))
            found += (term for term in rule.body_terms() if isinstance(term, tree.Constant))
        wrong = [each.span for each in self.diagnostics if each.severity == "error"]
        return [
            name
            for name in found
            if not any(name.span.start <= span.start < name.span.end for span in wrong)
        ]

    @cached_property
    def directives(self) -> list[Directive]:
        if not _DIRECTIVE.search(self.text):
            return []
        return [
            Directive(match[1], match[2], at + match.start(2), at + match.end())
            for token, role in self.words
            if role is None and (match := _DIRECTIVE.match(token.rstrip()))
            for at in [token.start_pos]
        ]


@dataclass(frozen=True, slots=True)
class Section:
    """A reading, and where its piece now stands."""

    offset: int
    reading: Reading
    lines: Lines

    def place(self, start: int, end: int) -> Span:
        return self.lines.span(self.offset + start, self.offset + end)

    def locate(self, span: Span) -> Span:
        return self.place(span.start, span.end)


Readings = dict[tuple[str, bool], Reading]


class Analysis:
    """The diagnostics of `parse`, with the planner's remarks. `readings` can seed the next one."""

    def __init__(self, text: str, earlier: Readings | None = None) -> None:
        self.text = text
        self.lines = Lines(text)
        self.sections: list[Section] = []
        self.diagnostics: list[Diagnostic] = []
        self.readings: Readings = {}
        if too_long := limits.check_length(text):
            self.diagnostics.append(too_long)
        else:
            self._read(earlier or {})

    def _read(self, earlier: Readings) -> None:
        prefixes: dict[str, str] = {}
        unions, errors = Unions(), 0
        for start, end, last in split(self.text):
            if errors >= MOST_ERRORS:
                self.diagnostics.append(gave_up(self.lines, start))
                return
            key = (self.text[start:end], last)
            reading = earlier.get(key)
            if reading is None or not reading.holds_under(prefixes):
                reading = Reading(*key, prefixes)
            self.readings[key] = reading
            section = Section(start, reading, self.lines)
            self.sections.append(section)
            prefixes.update((prefix.name, prefix.iri) for prefix in reading.prefixes)
            self.diagnostics += (each.moved(section.place) for each in reading.diagnostics)
            errors += reading.errors
            for rule in reading.rules:
                if clash := unions.add(rule, section.locate(rule.head_span)):
                    self.diagnostics.append(clash)
                    errors += 1

    def section_at(self, offset: int) -> Section | None:
        """The section that holds the character before `offset`, or else the first."""
        if not self.sections:
            return None
        index = bisect_left(self.sections, offset, key=lambda section: section.offset)
        return self.sections[max(0, index - 1)]

    def word_at(self, offset: int) -> tuple[Section, Word] | None:
        """The name under a cursor or just before it; failing that, any token under it."""
        section = self.section_at(offset + 1)
        if section is None:
            return None
        at = offset - section.offset
        near = [w for w in section.reading.words if w.token.start_pos <= at <= w.token.end_pos]
        if near and near[-1].role != "punctuation" and at < near[-1].token.end_pos:
            return section, near[-1]
        if near and near[0].role not in ("punctuation", "operator"):
            return section, near[0]
        return (section, near[-1]) if near and at < near[-1].token.end_pos else None

    def prefixes_at(self, offset: int) -> dict[str, str]:
        return {
            prefix.name: prefix.iri
            for section in self.sections
            for prefix in section.reading.prefixes
            if section.offset + prefix.span.end <= offset
        }

    def rules(self) -> Iterator[tuple[Section, tree.Rule]]:
        return ((section, rule) for section in self.sections for rule in section.reading.rules)

    def directives(self, key: str) -> Iterator[tuple[str, Span]]:
        """The value of each `# key: value` comment, and its place."""
        for section in self.sections:
            for each in section.reading.directives:
                if each.key == key:
                    yield each.value, section.place(each.start, each.end)
