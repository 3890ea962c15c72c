"""The stated limits on a query. Each is checked before the work that it bounds is done."""

from __future__ import annotations

from collections.abc import Iterable

from crpq_store.syntax import tree
from crpq_store.syntax.diagnostics import Diagnostic, Lines, Span
from crpq_store.syntax.tokens import REPEAT_KINDS, Token

MAX_TEXT_BYTES = 1 << 20
MAX_ATOMS = 1_000
MAX_NESTING = 100
MAX_STATES = 10_000

LIMIT = "limit"
TOO_LONG = "the text is over the limit of 1 MiB; pass long lists of vertices as a parameter"
TOO_MANY_ATOMS = f"the query is over the limit of {MAX_ATOMS:,} atoms; split it into smaller ones"
TOO_DEEP = f"the path is over the limit of nesting {MAX_NESTING} deep; flatten it"
TOO_MANY_STATES = (
    f"the rule is over the limit of {MAX_STATES:,} automaton states, counting each step "
    "after expanding {m,n}; lower the counts, or use + or *"
)


def check_length(text: str) -> Diagnostic | None:
    if len(text) > MAX_TEXT_BYTES or len(text.encode(errors="surrogatepass")) > MAX_TEXT_BYTES:
        return Diagnostic(LIMIT, TOO_LONG, Span(0, 1, 1, 1))
    return None


def take_tokens(tokens: Iterable[Token], lines: Lines) -> tuple[list[Token], Diagnostic | None]:
    """The tokens without comments, up to the first that is sure to pass a limit.

    This spares parsing a megabyte to refuse it. `check_paths` makes the exact count.
    """
    taken: list[Token] = []
    depth = stacked = joints = atoms = 0
    previous, negating = "", False
    for token in tokens:
        kind = token.type
        if kind == "COMMENT":
            continue
        if kind == "IF":
            depth = joints = atoms = 0
        elif kind == "LPAR":
            depth += 1
            negating = previous == "BANG"
        elif kind == "RPAR":
            depth -= 1
            negating = False
        elif kind in ("SLASH", "BAR"):
            joints += not negating
        elif kind in ("COMMA", "AND"):
            atoms += previous == "RPAR"
        if kind in REPEAT_KINDS or kind == "CARET":
            stacked += 1
        elif kind not in ("INTEGER", "COMMA", "RBRACE"):
            stacked = 0
        if depth > MAX_NESTING or stacked > MAX_NESTING:
            message = TOO_DEEP
        elif joints >= MAX_STATES:
            message = TOO_MANY_STATES
        elif atoms > MAX_ATOMS:
            message = TOO_MANY_ATOMS
        else:
            taken.append(token)
            previous = kind
            continue
        return taken, Diagnostic(LIMIT, message, lines.span(token.start_pos, token.end_pos))
    return taken, None


def check_paths(paths: Iterable[tree.Path]) -> Diagnostic | None:
    """Whether the paths of one rule pass a limit."""
    total = 0
    for path in paths:
        states, stacked = tree.fold(path, _measure)
        total += states
        if stacked > MAX_NESTING:
            return Diagnostic(LIMIT, TOO_DEEP, path.span)
        if total > MAX_STATES:
            return Diagnostic(LIMIT, TOO_MANY_STATES, path.span)
    return None


def _measure(node: tree.Path, parts: list[tuple[int, int]]) -> tuple[int, int]:
    """Steps after expansion, and the most unary operators applied to one another on a branch."""
    if not parts:
        return 1, 0
    states = sum(size for size, _ in parts)
    stacked = max(count for _, count in parts)
    if isinstance(node, tree.Repeat):
        states *= max(1, node.low, node.high or 0)
    if isinstance(node, tree.Repeat | tree.Inverse):
        stacked += isinstance(node.path, tree.Repeat | tree.Inverse)
    return min(states, MAX_STATES + 1), stacked
