"""Which words stand for the same thing: references, definitions and renaming."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

from crpq_store.lint.analysis import Analysis, Section
from crpq_store.syntax import tree
from crpq_store.syntax.diagnostics import Edit, shorten
from crpq_store.syntax.tokens import WORD_KINDS, tokenize

Kind = Literal["variable", "parameter", "rule", "prefix", "label", "vertex"]


class RenameError(Exception):
    """The new name would change what the text means."""


class Thing(NamedTuple):
    """`scope` is a variable's rule, a parameter's query, or a prefix's declaration."""

    kind: Kind
    name: str
    scope: int | str | None = None


class Mention(NamedTuple):
    """The name alone, without a parameter's `$` or a prefix's colon."""

    thing: Thing
    start: int
    end: int


def mentions_at(analysis: Analysis, offset: int) -> tuple[Mention | None, list[Mention]]:
    """The mention under the cursor, and all those of its thing. The first of them defines it."""
    everything = list(_mentions(analysis))
    here = _under(everything, offset)
    return here, [each for each in everything if here and each.thing == here.thing]


def definition(analysis: Analysis, offset: int) -> Mention | None:
    """A variable's first use, a query's first rule, or the declaration of a name's prefix."""
    found = analysis.word_at(offset)
    if found and found[1].token.type == "PREFIXED":
        offset = found[0].offset + found[1].token.start_pos
    here, mentions = mentions_at(analysis, offset)
    if here is None or here.thing.kind in ("label", "vertex"):
        return None
    return None if here.thing.kind == "prefix" and here.thing.scope is None else mentions[0]


def renamable(analysis: Analysis, offset: int) -> Mention | None:
    """Labels and vertices are the graph's to name."""
    here, _ = mentions_at(analysis, offset)
    return here if here and here.thing.kind not in ("label", "vertex") else None


def rename(analysis: Analysis, offset: int, name: str) -> list[Edit]:
    here = renamable(analysis, offset)
    if here is None:
        raise RenameError("only a named variable, a parameter, a rule or a prefix can be renamed")
    thing = here.thing
    name = name.removeprefix("$" * (thing.kind == "parameter"))
    name = name.removesuffix(":" * (thing.kind == "prefix"))
    tokens = list(tokenize(name))
    if tokens != [name] or tokens[0].type not in WORD_KINDS - {"UNDERSCORE"}:
        raise RenameError(f"{shorten(name)!r} is not a name; use letters, digits and _")
    everything = list(_mentions(analysis))
    for other in {each.thing for each in everything} - {thing}:
        meets = thing.kind == "prefix" or other.scope == thing.scope
        if meets and (other.kind, other.name) == (thing.kind, name):
            raise RenameError(f"there is already a {thing.kind} {name} here; choose another name")
    return [Edit(each.start, each.end, name) for each in everything if each.thing == thing]


def _under(mentions: list[Mention], offset: int) -> Mention | None:
    """A prefix is listed before the name that it begins, and so wins."""
    near = (m for m in mentions if m.start - (m.thing.kind == "parameter") <= offset <= m.end)
    return next(near, None)


def _mentions(analysis: Analysis) -> Iterator[Mention]:
    declarations: dict[str, int] = {}
    for section in analysis.sections:
        yield from _mentions_in(section, declarations)


def _mentions_in(section: Section, declarations: dict[str, int]) -> Iterator[Mention]:
    """Going by tokens, so that a rule with a mistake takes part too."""
    reading = section.reading
    names = {node.span.start: node for node in reading.names}
    rule_starts = {rule.span.start for rule in reading.rules}
    rule, query = section.offset, reading.query_name
    for token, role in reading.words:
        start, end = section.offset + token.start_pos, section.offset + token.end_pos
        text = str(token)
        if token.start_pos in rule_starts:
            rule, query = start, text
        if token.type == "PREFIXED":
            prefix = text.partition(":")[0]
            if role == "prefix":
                declarations[prefix] = start
            thing = Thing("prefix", prefix, declarations.get(prefix))
            yield Mention(thing, start, start + len(prefix))
        if role == "variable" and text != "_":
            yield Mention(Thing("variable", text, rule), start, end)
        elif role == "parameter":
            yield Mention(Thing("parameter", text[1:], query), start + 1, end)
        elif role == "rule" and text == query:
            yield Mention(Thing("rule", text), start, end)
        elif isinstance(node := names.get(token.start_pos), tree.Label):
            yield Mention(Thing("label", node.name), start, end)
        elif node:
            yield Mention(Thing("vertex", node.value), start, end)
