"""Signs that reading columns by position would give the wrong graph.

Firm signs raise `DataError`, with no place. Weaker ones are returned as a remark, because an
ordinary graph can show them too. Both name the option that settles the matter.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence

from crpq_store.errors import DataError
from crpq_store.formats.options import option
from crpq_store.formats.roles import GIVE_LABEL, PICK_COLUMNS, ROLES, listed, plain, role_of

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


def _shape(name: str) -> str:
    """A name's pattern of capitals, small letters, digits and punctuation."""
    return re.sub(r"[A-Z]+", "A", re.sub(r"[^\W\dA-Z_]+", "a", _stem(name)))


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
    wordy = all(re.fullmatch(r"[^\W\d]+( [^\W\d]+)*", cell[:100]) for cell in first)
    capitalised = all(cell[0].isupper() for cell in first) and all(
        row[1][0].islower() for row in others
    )
    half_named = headings == 2 and _is_heading(first[0])
    if strange_ends and (half_named or (wordy and (_stands_alone(others) or capitalised))):
        return complaint.replace("looks like", "was read as an edge but may be") + SETTLE_HEADER
    return None


def doubt_known_header(header: Cells, edges: Sequence[Cells]) -> str | None:
    """Could a row of usual names, such as `node1 edge node2`, be the first of the `edges`?"""
    if all(cell in ROLES for cell in header):  # An export may hold any names.
        return None
    ends = {cell for edge in edges for cell in (edge[0], edge[-1])}
    stem = _stem(header[0])
    numbered = stem != header[0] and stem in map(_stem, ends)
    if len(header) == 2:
        recurs = not ends.isdisjoint(header)
    else:
        recurs = any(edge[1] == header[1] for edge in edges)
    if not (numbered or recurs):
        return None
    return (
        f"the first row, {listed(header)}, was read as a header but resembles the edges; "
        f"use {option('header', False)} if it is one of them, or {option('header', True)} if not"
    )


def _stands_alone(others: Sequence[Cells]) -> bool:
    """Whether every other row, unlike the first, shares a name with some row."""
    counts = Counter(cell for row in others for cell in set(row))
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
    # In a bipartite graph or a scattered sample no name is on both sides. Then variety tells, but
    # only if the middle column also looks more like the first than the last does: a file sorted by
    # target starts with few targets too.
    if len(middle) <= len(last) or len(first) == 1 or last & first:
        return None
    if _likeness(middle, first, _stem) > 0.5 and _likeness(last, first, _stem) == 0:
        raise DataError(_not_labels(middle, "last"))
    # Edges into a hub, labelled r1, r2 and so on, are an ordinary small graph.
    serial = len(middle) == len(rows) <= 200 and len(set(map(_stem, middle))) == 1
    if not serial and len(middle) > 2 * len(last):
        shapes = _likeness(middle, first, _shape) - _likeness(last, first, _shape)
        if shapes > 0.3 and len(middle) >= max(20, 5 * len(last)):
            raise DataError(_not_labels(middle, "last"))
        # Labels repeat, so where these seldom do, much less variety is enough for a remark.
        variety = 4 if 2 * len(middle) > len(rows) else 200
        if shapes > 0.3 or (shapes >= 0 and len(middle) >= variety * len(last)):
            return _not_labels(middle, "last")
    return None


def _likeness(names: set[str], others: set[str], form: Callable[[str], str]) -> float:
    """The share of `names` that have the form of one of the `others`."""
    forms = set(map(form, others))
    return sum(form(name) in forms for name in names) / len(names)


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
