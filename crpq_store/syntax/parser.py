"""Text to tree. The engine and the editor share this one parser."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

from lark import UnexpectedToken

from crpq_store.errors import LimitError, QueryError
from crpq_store.syntax import limits, tree
from crpq_store.syntax.builder import Builder
from crpq_store.syntax.checks import Unions, rule_errors, rule_warnings
from crpq_store.syntax.diagnostics import Diagnostic, Edit, Fix, Lines, render, shorten
from crpq_store.syntax.mistakes import explain
from crpq_store.syntax.pieces import Piece, split
from crpq_store.syntax.tokens import Token, grammar, tokenize

# Text that is not a query at all, such as an edge file, is not worth reading to its end.
MOST_ERRORS = 500
_MOST_ERRORS_IN_A_RULE = 10


@dataclass(frozen=True, slots=True)
class Statements:
    """What one piece of a text holds. `sound` lists those of the rules that can be planned."""

    rules: Sequence[tree.Rule] = ()
    sound: Sequence[tree.Rule] = ()
    prefixes: Sequence[tree.Prefix] = ()
    diagnostics: Sequence[Diagnostic] = ()


def parse(text: str) -> tree.Document:
    """The rules that can be read, and one diagnostic for each mistake. It never raises."""
    return _parse(text, stop_at_limit=False)


def parse_strict(text: str) -> tree.Document:
    """A document with at least one rule and no errors; else `LimitError` or `QueryError`."""
    _require_text(text)
    document = _parse(text, stop_at_limit=True)
    raise_errors(text, document.diagnostics)
    if not document.rules:
        message = "there is no rule here; write one such as `Q(X) :- knows(X, Y)`"
        raise_errors(text, [Diagnostic("syntax", message, Lines(text).span(0, 0))])
    return document


def parse_path(text: str) -> tree.Path:
    """A path on its own, after any prefix declarations; else `LimitError` or `QueryError`."""
    _require_text(text)
    raise_errors(text, [limits.check_length(text)])
    lines = Lines(text)
    tokens, passed = limits.take_tokens(tokenize(text), lines)
    raise_errors(text, [passed])
    outcome = _run(tokens, "lone_path")
    if isinstance(outcome, _Stuck):
        raise_errors(text, [explain(tokens, outcome.at, outcome.accepted, lines, in_body=True)])
    builder = Builder(lines, {})
    path = cast(tree.Path, builder.transform(outcome)[-1])
    raise_errors(text, [*builder.diagnostics, limits.check_paths([path])])
    return path


def read_piece(lines: Lines, piece: Piece, prefixes: Mapping[str, str]) -> Statements:
    """Parse and check one piece, under the prefixes declared before it."""
    tokens, passed = limits.take_tokens(tokenize(lines.text, piece.start, piece.end), lines)
    if passed or not tokens:
        return Statements(diagnostics=[passed] if passed else [])
    outcome = _run(tokens, "start")
    if isinstance(outcome, _Stuck):
        mistakes = list(_syntax_errors(tokens, outcome, lines))
        return Statements(prefixes=_intended_prefixes(tokens), diagnostics=mistakes)

    builder = Builder(lines, prefixes)
    nodes = builder.transform(outcome)
    rules = [node for node in nodes if isinstance(node, tree.Rule)]
    diagnostics, sound = builder.diagnostics, []
    for rule in rules:
        passed = limits.check_paths(atom.path for atom in rule.atoms)
        errors = [passed] if passed else list(rule_errors(rule))
        # A misspelt variable is one mistake, though it is also a variable used once.
        diagnostics += errors or rule_warnings(rule)
        sound += [] if errors else [rule]
    if not piece.last and rules and rules[-1].span.end == tokens[-1].end_pos:
        diagnostics.append(_missing_dot(rules[-1], lines))
    declared = [node for node in nodes if isinstance(node, tree.Prefix)]
    return Statements(rules, sound, declared, diagnostics)


def gave_up(lines: Lines, offset: int) -> Diagnostic:
    message = f"stopped reading after {MOST_ERRORS} errors; correct those first"
    return Diagnostic("syntax", message, lines.span(offset, offset))


def _parse(text: str, *, stop_at_limit: bool) -> tree.Document:
    if too_long := limits.check_length(text):
        return tree.Document(text, (), (), (too_long,))
    lines, unions = Lines(text), Unions()
    rules: list[tree.Rule] = []
    declared: list[tree.Prefix] = []
    diagnostics: list[Diagnostic] = []
    prefixes: dict[str, str] = {}
    errors = 0
    for piece in split(text):
        if errors >= MOST_ERRORS:
            diagnostics.append(gave_up(lines, piece.start))
            break
        statements = read_piece(lines, piece, prefixes)
        rules += statements.rules
        declared += statements.prefixes
        prefixes.update((prefix.name, prefix.iri) for prefix in statements.prefixes)
        clashes = (unions.add(rule, rule.head_span) for rule in statements.rules)
        found = [*statements.diagnostics, *filter(None, clashes)]
        diagnostics += sorted(found, key=lambda each: each.span.start)
        errors += sum(each.severity == "error" for each in found)
        if stop_at_limit and any(each.code == limits.LIMIT for each in found):
            break
    return tree.Document(text, tuple(rules), tuple(declared), tuple(diagnostics))


@dataclass(frozen=True, slots=True)
class _Stuck:
    at: int
    accepted: set[str]


def _run(tokens: Sequence[Token], start: str) -> Any:
    """Lark's parse tree, or where it got stuck."""
    parser = grammar().parse_interactive(start=start)
    for at, token in enumerate([*tokens, Token("$END", "")]):
        try:
            result = parser.feed_token(token)
        except UnexpectedToken:
            # The failed step may have reduced already, which hides choices; so replay.
            parser = grammar().parse_interactive(start=start)
            for earlier in tokens[:at]:
                parser.feed_token(earlier)
            return _Stuck(at, parser.accepts())  # type: ignore[no-untyped-call]
    return result


def _syntax_errors(tokens: Sequence[Token], stuck: _Stuck, lines: Lines) -> Iterator[Diagnostic]:
    """The first mistake of a piece, and those of later items that are surely apart from it."""
    stand_in = list(tokenize("Q() :-"))
    for count in range(_MOST_ERRORS_IN_A_RULE):
        yield explain(tokens, stuck.at, stuck.accepted, lines, in_body=count > 0)
        tokens = tokens[_next_item(tokens, stuck.at) :]
        outcome = _run([*stand_in, *tokens], "start") if tokens else None
        if not isinstance(outcome, _Stuck):
            return
        stuck = _Stuck(outcome.at - len(stand_in), outcome.accepted)


def _next_item(tokens: Sequence[Token], at: int) -> int:
    """Where parsing can go on after a mistake at `at`: past `:-`, or past an outermost `),`."""
    depth = 0
    for index, token in enumerate(tokens):
        depth += (token.type == "LPAR") - (token.type == "RPAR")
        if token.type == "OPEN_STRING":
            break
        if token == ":-":
            depth = 0
            if index >= at:
                return index + 1
        elif index > at and token.type == "COMMA" and tokens[index - 1].type == "RPAR":
            # In `a(X), Y)` the comma is not the end of an item.
            ahead = [each.type for each in tokens[index + 2 : index + 3]]
            if depth == 0 and ahead != ["RPAR"]:
                return index + 1
    return len(tokens)


def _intended_prefixes(tokens: Sequence[Token]) -> list[tree.Prefix]:
    """A broken declaration still counts, so that each use of it is not one more mistake."""
    if tokens[0].type != "PREFIX" or len(tokens) < 2:
        return []
    name = tokens[1].partition(":")[0]
    return [tree.Prefix(name, f"{name}:")]


def _missing_dot(rule: tree.Rule, lines: Lines) -> Diagnostic:
    end = rule.span.end
    message = f"expected `.` to end the rule {shorten(rule.name)}, since more follows it"
    fix = Fix("End the rule with a dot", Edit(end, end, "."))
    return Diagnostic("syntax", message, lines.span(end, end), fixes=(fix,))


def _require_text(text: object) -> None:
    if not isinstance(text, str):
        raise QueryError(f"a query or path is a str, not {type(text).__name__}")


def raise_errors(text: str, diagnostics: Sequence[Diagnostic | None]) -> None:
    """Raise `LimitError` for the first limit passed, or else `QueryError` for all errors."""
    errors = [each for each in diagnostics if each and each.severity == "error"]
    if passed := [each for each in errors if each.code == limits.LIMIT]:
        raise LimitError(render(text, passed[:1]))
    if errors:
        raise QueryError(render(text, errors), errors)
