"""What each token is for, told from its neighbours, so that it works on unfinished rules too."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from crpq_store.syntax.tokens import LABEL_KINDS, REPEAT_KINDS, WORD_KINDS, Token

Role = Literal[
    "keyword",
    "prefix",
    "rule",
    "variable",
    "constant",
    "parameter",
    "label",
    "count",
    "operator",
    "punctuation",
]

_OPERATORS = REPEAT_KINDS | {"RBRACE", "BAR", "SLASH", "CARET", "BANG", "UNEQUAL", "IF"}
_PATH_ENDS = LABEL_KINDS | WORD_KINDS | {"RPAR", "STAR", "PLUS", "QUESTION", "RBRACE"}


def roles(tokens: Sequence[Token], *, in_body: bool = False) -> list[Role]:
    """One role for each token. The tokens hold no comments."""
    found: list[Role] = []
    in_terms = in_braces = False
    kinds = ["", *(token.type for token in tokens), ""]
    for previous, kind, following in zip(kinds, kinds[1:], kinds[2:], strict=False):
        role: Role = "punctuation"
        if kind == "PREFIX":
            role = "keyword"
        elif previous == "PREFIX":
            role = "prefix"
        elif kind == "PARAMETER":
            role = "parameter"
        elif in_braces and kind in ("INTEGER", "COMMA"):
            role = "count"
        elif kind in _OPERATORS:
            role = "operator"
            in_braces = kind == "LBRACE"
            in_body = in_body or kind == "IF"
            in_terms = in_terms and kind != "IF"
        elif kind in LABEL_KINDS or kind in WORD_KINDS or kind == "INTEGER":
            if in_terms or "UNEQUAL" in (previous, following):
                role = "variable" if kind in WORD_KINDS else "constant"
            elif not in_body:
                role = "rule" if kind in WORD_KINDS else "constant"
            else:
                role = "label" if kind in LABEL_KINDS else "operator"
        elif kind in ("LPAR", "RPAR"):
            # A path is never followed by a group, so this parenthesis opens terms.
            in_terms = kind == "LPAR" and previous in _PATH_ENDS
            in_braces = False
        elif kind == "DOT" and not in_terms:
            in_body = False
        found.append(role)
    return found
