"""Signs that reading columns by position would give the wrong graph.

Firm signs raise `DataError`, with no place. Weaker ones are returned as a remark, because an
ordinary graph can show them too. Both name the option that settles the matter.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from crpq_store.errors import DataError
from crpq_store.formats.options import option
from crpq_store.formats.roles import GIVE_LABEL, PICK_COLUMNS, listed, plain, role_of

Cells = Sequence[str]

SETTLE_HEADER = (
    f"use {option('header', True)} if it is one, with {PICK_COLUMNS} if the order differs, "
    f"or {option('header', False)} if it is an edge"
)
# Words that head a column far more often than they name a vertex or a label.
_HEADING_WORD = re.compile(
    r"ids?|name|key|nodes?|vertex|entity|item|col|column|field|value|uri|iri|term|concept"
    r"|parent|child|left|right|first|second|person|user|friend|actor|sender|receiver|recipient"
    r"|edge|link|kind|role|verb|action|interaction|connection|weight|who|what|whom|how"
    r"|von|nach|quelle|ziel|ende|origen|destino|origem|origine|cible|bron|doel"
)
_LABEL_HEADINGS = re.compile(
    r"(relation|relationship|predicate|edge|rel|link)_?(type|name|kind|label|id)|relation"
    r"|relationship|predicate|verb|beziehung|relaci[oó]n|relação|relazione|relatie|关系|関係|관계"
)
_NUMBERED_COLUMN = re.compile(r"(col|column|field|c|v|x|var|f)([012])")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _stem(name: str) -> str:
    """What the numbered names of one kind have in common."""
    return re.sub(r"\d+", "0", name[:100])


def _is_heading(cell: str) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", cell[:100])
    return role_of(cell, certain=True) is not None or any(
        _HEADING_WORD.fullmatch(word.lower()) or role_of(word) is not None for word in words
    )


def doubt_header(first: Cells, others: Sequence[Cells]) -> str | None:
    """Could `first` be a header? Rows hold source, label and target, or just the two ends."""
    if not others:
        return None
    seen = {cell for row in others for cell in row}
    if any(cell in seen for cell in first):
        return None
    complaint = f"the first row, {listed(first)}, looks like a header with unknown names; "
    stems = {_stem(cell) for cell in seen}
    strange_ends = _stem(first[0]) not in stems and _stem(first[-1]) not in stems
    headings = sum(map(_is_heading, first))
    ends = [cell for row in others for cell in (row[0], row[-1])]
    numbered = [_NUMBERED_COLUMN.fullmatch(plain(cell)) for cell in first[:2]]
    firm = (
        headings == len(first),
        headings == 2 and _is_heading(first[1]) and any(role_of(c) in (0, 2) for c in first),
        len(first) == 3 and _LABEL_HEADINGS.fullmatch(first[1].lower()),
        numbered[0] and numbered[1] and numbered[0][1] == numbered[1][1] and len(first) == 3,
        all(map(_NUMBER.fullmatch, ends)) and not any(map(_NUMBER.fullmatch, first)),
    )
    if strange_ends and any(firm):
        raise DataError(complaint + SETTLE_HEADER)
    if strange_ends and ((headings == 2 and _is_heading(first[0])) or _stands_alone(others)):
        return complaint.replace("looks like", "was read as an edge but may be") + SETTLE_HEADER
    return None


def _stands_alone(others: Sequence[Cells]) -> bool:
    """Whether every other row, unlike the first, shares a name with some row."""
    counts: dict[str, int] = {}
    for row in others:
        for cell in set(row):
            counts[cell] = counts.get(cell, 0) + 1
    labels_recur = len(others[0]) == 2 or len({row[1] for row in others}) <= len(others) / 2
    return (
        len(others) >= 3
        and labels_recur
        and all(any(counts[cell] > 1 for cell in row) for row in others)
    )


def doubt_order(rows: Sequence[Cells]) -> str | None:
    """Does the middle of three columns hold vertices?"""
    first, middle, last = ({row[index] for row in rows} for index in range(3))
    if all(cell.startswith(("{}", "{'")) for cell in last):  # the attributes of NetworkX
        raise DataError(_not_labels(middle, "last"))
    if _holds_vertices(middle - {row[0] for row in rows if row[0] == row[1]}, first, last, 1):
        raise DataError(_not_labels(middle, "last"))
    if _holds_vertices(middle, last, first, 3):
        raise DataError(_not_labels(middle, "first"))
    # In a bipartite graph no name is on both sides, and only the variety of a column tells.
    for few, other, place in ((last, first, "last"), (first, last, "first")):
        recurs = len(middle) < len(rows) or len(rows) > 200
        if len(other) > 1 and len(middle) > 2 * len(few) and recurs and not few & other:
            if len(middle) >= max(20, 5 * len(few)) and place == "last":
                raise DataError(_not_labels(middle, place))
            if place == "last" or len(middle) >= 100 * len(few):
                return _not_labels(middle, place)
    return None


def _holds_vertices(middle: set[str], ends: set[str], rival: set[str], least: int) -> bool:
    """Whether `middle` shares its names with the column `ends` as `rival` should have."""
    shared = len(middle & ends)
    if shared < least or shared < 0.3 * min(len(middle), len(ends)):
        return False
    if rival & ends:
        return len(middle) >= max(3 * len(rival), 3)
    if len(middle) > len(rival):
        return True
    weights = all(map(_NUMBER.fullmatch, rival)) and not rival & middle
    return 2 * len(middle) >= len(ends) and (shared >= 2 or weights)


def _not_labels(middle: set[str], place: str) -> str:
    order = "1,3,2" if place == "last" else "2,1,3"
    unlabelled = f", --columns 1,2 with {GIVE_LABEL} if there are none" * (place == "last")
    return (
        f"the middle column ({listed(sorted(middle)[:3])}) looks like vertices, not labels; use "
        f"{option('columns', order)} if the labels come {place}{unlabelled}, "
        "or --columns 1,2,3 if the order is right"
    )


def has_no_labels(rows: Sequence[Cells]) -> bool:
    """Whether three or more columns are plainly two ends followed by weights or attributes."""
    thirds = [row[2] for row in rows if len(row) > 2]
    if all(cell.startswith("{") for cell in thirds):
        return True
    alike = {_stem(row[1]) for row in rows} & {_stem(row[0]) for row in rows}
    return all(map(_NUMBER.fullmatch, thirds)) and (
        bool(alike) or not all(_NUMBER.fullmatch(row[0]) for row in rows)
    )
