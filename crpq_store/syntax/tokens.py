"""The grammar as lark holds it, and the tokens of a text."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cache
from importlib.resources import files

from lark import Lark
from lark import Token as LarkToken

LABEL_KINDS = frozenset({"NAME", "STRING", "IRI", "PREFIXED"})
WORD_KINDS = frozenset({"NAME", "UNDERSCORE", "EPSILON"})
REPEAT_KINDS = frozenset({"STAR", "PLUS", "QUESTION", "LBRACE"})

OPEN_STRING = r'"[^\r\n]*'

# Persian and Indic spelling needs the two joiners, which Unicode allows in identifiers from 15.1.
_JOINERS = "\u200c\u200d"


class Token(LarkToken):
    """A token that is sure of its place."""

    __slots__ = ()
    start_pos: int
    end_pos: int


@cache
def grammar() -> Lark:
    """Built on first use. Lark's own cache is left off: it unpickles from the temporary folder."""
    return Lark(
        files("crpq_store.grammar").joinpath("crpq.lark").read_text(encoding="utf-8"),
        parser="lalr",
        lexer="basic",
        start=["start", "lone_path"],
    )


def pattern(terminal: str) -> str:
    """The regular expression that the grammar gives to a terminal."""
    return grammar().get_terminal(terminal).pattern.to_regexp()


@cache
def _scanner() -> tuple[re.Pattern[str], dict[str, str]]:
    """One expression for the grammar's terminals, and those of them that look like names.

    Lark's lexer stops at the first stray character, and gives comments only if built anew.
    """
    terminals = sorted(grammar().terminals, key=lambda t: (-t.priority, -t.pattern.max_width))
    words = {t.pattern.value: t.name for t in terminals if t.name in WORD_KINDS - {"NAME"}}
    choices = (f"(?P<{t.name}>{t.pattern.to_regexp()})" for t in terminals)
    mistakes = [f"(?P<OPEN_STRING>{OPEN_STRING})", "(?P<STRAY>.)"]
    return re.compile("|".join([*choices, *mistakes])), words


def tokenize(text: str, start: int = 0, end: int | None = None) -> Iterator[Token]:
    """Every token of a stretch of text, with its comments. A word that is no name is BAD_NAME."""
    scanner, words = _scanner()
    for match in scanner.finditer(text, start, len(text) if end is None else end):
        kind, value = str(match.lastgroup), match.group()
        if kind == "SPACE":
            continue
        if kind in ("NAME", "PREFIXED", "PARAMETER"):
            kind = "BAD_NAME" if foreign_character(value) else words.get(value, kind)
        yield Token(kind, value, match.start(), None, None, None, None, match.end())


def foreign_character(word: str) -> str | None:
    """The first character beyond ASCII that keeps a word from being an identifier."""
    if word.isascii():
        return None
    if not word[0].isascii() and not word[0].isidentifier():
        return word[0]
    suspects = (c for c in word if not c.isascii() and c not in _JOINERS)
    return next((c for c in suspects if not f"a{c}".isidentifier()), None)
