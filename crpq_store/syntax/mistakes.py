"""Says in a user's words why the parser stopped at a token."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence, Set

from crpq_store.syntax.diagnostics import Diagnostic, Edit, Fix, Lines, shorten
from crpq_store.syntax.printer import print_string
from crpq_store.syntax.roles import Role, roles
from crpq_store.syntax.tokens import LABEL_KINDS, WORD_KINDS, Token, foreign_character

_PUNCTUATION = {
    "COMMA": "`,`",
    "LPAR": "`(`",
    "RPAR": "`)`",
    "RBRACE": "`}`",
    "IF": "`:-`",
    "UNEQUAL": "`!=`",
    "DOT": "`.`",
}
# What people bring from other languages, by how the text goes on where the parser stopped.
_HABITS = [
    (re.compile(r"<>|≠|\\=|~="), 'write `!=` for "differs from"'),
    (re.compile(r"<-|←|:=|=>|->|(?<=\) ):|(?<=\)):"), "a rule is written `Name(X) :- label(X, Y)`"),
    (re.compile(r"//|/\*|--|%"), "a comment starts with `#`"),
    (re.compile(r"&|;|(?i:and)\b"), "atoms are separated by `,`"),
]
_OTHER_LANGUAGE = re.compile(r"(?i:select|match|ask|construct|with)")
_OTHER_QUOTES = re.compile(r"['‘“„`]([^'’”“`\r\n]*)['’”“`]")
_SPARQL_VARIABLE = re.compile(r"\?\w")
_IN_TERM = re.compile(r"""[^\s(),"!=∧]""")
_IN_LABEL = re.compile(r"""[^\s(),"!=∧/|^*+?{}]""")
_URL_START = re.compile(r"[A-Za-z]+://")
_LONGEST_WORD = 200
_VALUE_KINDS = LABEL_KINDS | {"INTEGER", "PARAMETER"}


def explain(
    tokens: Sequence[Token], at: int, accepted: Set[str], lines: Lines, *, in_body: bool
) -> Diagnostic:
    """The mistake at `tokens[at]`, or after the last token, where one of `accepted` could stand.

    `in_body` tells that the tokens begin inside a rule's body, or are a path.
    """
    before = tokens[:at]
    role = roles(tokens[: at + 1], in_body=in_body)[at - 1] if before else None
    in_body = in_body or any(each.type == "IF" for each in before)
    if role == "label" and "UNEQUAL" in accepted:
        role = "rule"  # It may as well be the variable before a `!=`, so it is just "the name".
    place = f" after {_describe(before[-1], role)}" if before else ""
    message = f"expected {_expectation(accepted)}{place}"
    if at == len(tokens):
        end = before[-1].end_pos if before else 0
        return Diagnostic("syntax", message, lines.span(end, end))
    token = tokens[at]
    if quoting := in_body and _misquoted(before, token, accepted, role, lines):
        return quoting
    message += f", but found `{shorten(token)}`"
    if hint := _hint(before, token, accepted, role, lines.text, in_body):
        message += f"; {hint}"
    return Diagnostic("syntax", message, lines.span(token.start_pos, token.end_pos))


def _expectation(accepted: Set[str]) -> str:
    shown = set(accepted)
    choices = []
    if "BANG" in accepted:
        choices.append("an atom such as `knows(X, Y)`" if "PARAMETER" in accepted else "a path")
        shown.discard("LPAR")
    elif "PREFIX" in accepted:
        return "a rule such as `Q(X) :- knows(X, Y)`"
    elif "PARAMETER" in accepted:
        choices += ["a variable", "a constant", "a parameter"]
    elif "STRING" in accepted:
        choices.append("a label")
    elif "NAME" in accepted:
        choices.append("a variable")
    elif "INTEGER" in accepted:
        choices.append("a number")
    elif "PREFIXED" in accepted:
        choices.append("a prefix such as `ex:`")
    elif "IRI" in accepted:
        choices.append("an IRI in angle brackets")
    choices += [text for kind, text in _PUNCTUATION.items() if kind in shown]
    if "STAR" in accepted:
        choices.append("a path operator")
    elif "BAR" in accepted:
        choices.append("`|`")
    return " or ".join(filter(None, [", ".join(choices[:-1]), choices[-1]]))


def _describe(token: Token, role: Role | None) -> str:
    if role in ("variable", "constant", "parameter", "label", "prefix"):
        return f"the {role} {shorten(token)}"
    return f"the name {shorten(token)}" if role == "rule" else f"`{shorten(token)}`"


def _hint(
    before: Sequence[Token],
    token: Token,
    accepted: Set[str],
    role: Role | None,
    text: str,
    in_body: bool,
) -> str | None:
    after_term = role in ("variable", "constant", "parameter")
    if character := token.type == "BAD_NAME" and foreign_character(token):
        name = unicodedata.name(character, f"U+{ord(character):04X}").lower()
        if character not in "≠←":
            return f"a name cannot hold `{shorten(character)}` ({name}) unless it is quoted"
    if before and _OTHER_LANGUAGE.fullmatch(before[0]) and not in_body:
        return "this is not SQL, SPARQL or Cypher: write a rule such as `Q(X) :- knows(X, Y)`"
    if _SPARQL_VARIABLE.match(text, token.start_pos):
        return "variables are written without `?`"
    if token == "=" and in_body:
        return "there is no equality: write the same variable, or the constant, in the atoms"
    if token == "<" and "IRI" in accepted:
        return "an IRI ends with `>` and holds no space"
    if token.type == "COMMA" and "STAR" in accepted and "RPAR" in accepted:
        return "if these are the atom's terms, the path before them is unfinished"
    if "PARAMETER" in (token.type, *(each.type for each in before[-1:])) and (
        "STRING" in accepted or (token.type == "LPAR" and "UNEQUAL" in accepted)
    ):
        return "a parameter stands for vertices, not for a label"
    if not in_body and "UNDERSCORE" in accepted and token.type in _VALUE_KINDS:
        return "a head lists only variables"
    if in_body and after_term and token.type in ("COMMA", "RPAR") and "DOT" not in accepted:
        return "an atom has exactly two terms"
    return next((hint for habit, hint in _HABITS if habit.match(text, token.start_pos)), None)


def _misquoted(
    before: Sequence[Token], token: Token, accepted: Set[str], role: Role | None, lines: Lines
) -> Diagnostic | None:
    """The mistake, if it is a name that lacks its double quotes."""
    text = lines.text
    if token.type == "OPEN_STRING":
        span = lines.span(token.start_pos, token.end_pos)
        return Diagnostic("syntax", 'this string does not end on its line; add a closing `"`', span)
    if "STRING" in accepted and (quoted := _OTHER_QUOTES.match(text, token.start_pos)):
        return _quote("a name takes straight double quotes", quoted[1], *quoted.span(), lines)
    if token.type == "LPAR" and accepted == {"UNEQUAL"} and before[-1].type == "INTEGER":
        token, accepted = before[-1], {"STRING"}
    if token.type == "INTEGER" and "STRING" in accepted:
        start, is_term = token.start_pos, False
    elif (
        before
        and before[-1].end_pos == token.start_pos
        and before[-1].type in (*WORD_KINDS, "PREFIXED", "INTEGER")
        and role in ("variable", "constant", "label", "rule")
    ):
        start, is_term = before[-1].start_pos, role in ("variable", "constant")
    elif len(before) > 1 and _URL_START.match(text, before[-2].start_pos):
        start, is_term = before[-2].start_pos, True
    else:
        return None
    allowed = _IN_TERM if is_term else _IN_LABEL
    end = start
    while end - start < _LONGEST_WORD and allowed.match(text, end):
        end += 1
    word = text[start:end].rstrip(".")
    if start + len(word) <= token.start_pos or not word[-1].isalnum():
        return None
    return _quote(f"`{shorten(word)}` is not a plain name", word, start, start + len(word), lines)


def _quote(fault: str, name: str, start: int, end: int, lines: Lines) -> Diagnostic:
    quoted = print_string(name)
    fix = Fix(f"Quote the name: {shorten(quoted)}", Edit(start, end, quoted))
    message = f"{fault}; write {shorten(quoted, 80)}"
    return Diagnostic("syntax", message, lines.span(start, end), fixes=(fix,))
