"""Which columns are the source, the label and the target, going by their names."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from crpq_store.errors import DataError
from crpq_store.formats.options import ReadOptions, option

ROLES = ("source", "label", "target")
#: In place of a column: the label that the options give to every edge.
GIVEN = -1
PICK_COLUMNS = option("columns", "SOURCE,LABEL,TARGET")
GIVE_LABEL = option("label", "NAME")


class Columns(NamedTuple):
    source: int
    label: int
    target: int


# Names that go together, which settles a table with a subject column and a source column.
_FAMILIES = (
    ("subject", "predicate", "object"),
    ("startid", "type", "endid"),
    ("node1", "label", "node2"),
    ("head", "relation", "tail"),
    ("source", "label", "target"),
    ("from", "label", "to"),
)
_ENDS = {
    0: "source src from subject subj head start origin",
    2: "target tgt dst dest destination to object obj tail end",
}
_ROLE_OF = {
    **{
        word + suffix: role
        for role, words in _ENDS.items()
        for word in words.split()
        for suffix in ("", "id", "node", "nodeid", "vertex", "vertexid", "name", "entity")
    },
    **{
        prefix + word + suffix: 1
        for prefix in ("", "edge")
        for word in ("label", "predicate", "pred", "relation", "relationship", "rel", "type")
        for suffix in ("", "id", "type", "name", "label")
    },
    **dict.fromkeys(("node1", "vertex1", "entity1"), 0),
    **dict.fromkeys(("edge", "property"), 1),
    **dict.fromkeys(("node2", "vertex2", "entity2"), 2),
}
# As a row of a text file these could well be an edge, so they count only where a header is certain.
_LETTERS = {"s": 0, "p": 1, "o": 2, "h": 0, "r": 1, "t": 2, "u": 0, "v": 2}
_NEO4J = re.compile(r":(start_id|end_id|type)(\(.*\))?$")


def plain(name: str) -> str:
    """A column's name without case, spacing and punctuation."""
    folded = unicodedata.normalize("NFKC", name[:200]).casefold().strip()
    if tagged := _NEO4J.search(folded):
        # `personId:START_ID(Person)` is a source, but the name `rdf:type` is not a `:TYPE`.
        folded = tagged[1] if tagged[1] != "type" or tagged.start() == 0 else folded
    return re.sub(r"[\W_]+", "", folded)


def role_of(name: str, *, certain: bool = False) -> int | None:
    word = plain(name)
    if word in _LETTERS and (certain or name.startswith("?")):
        return _LETTERS[word]
    return _ROLE_OF.get(word)


def is_header(cells: Sequence[str], *, labelled: bool) -> bool:
    """Whether the cells name both ends and, unless edges are `labelled` already, a label."""
    roles = {role_of(cell) for cell in cells}
    return roles >= ({0, 2} if labelled else {0, 1, 2})


def listed(names: Sequence[str]) -> str:
    """Names as a message shows them: quoted, so that they cannot act on a terminal, and cut."""
    shown = [repr(name[:40] + "…" * (len(name) > 40)) for name in names[:8]]
    return ", ".join(shown) + ", …" * (len(names) > 8)


def find_column(pick: str | int, names: Sequence[str]) -> int | None:
    """The column with that name or, failing that, at that position from 1."""
    if isinstance(pick, int):
        return pick - 1
    if pick in names:
        return names.index(pick)
    if pick.isascii() and pick.isdigit():
        return int(pick) - 1 if int(pick[:9]) > 0 else None
    alike = [index for index, name in enumerate(names) if plain(name) == plain(pick) != ""]
    return alike[0] if len(alike) == 1 else None


def picked_columns(picks: Sequence[str | int], names: Sequence[str], width: int) -> Columns:
    found = []
    for pick in picks:
        index = find_column(pick, names)
        if index is None or index >= width:
            present = f"the columns are {listed(names)}" if names else f"rows have {width}"
            raise DataError(f"there is no column {pick!r}; {present}")
        found.append(index)
    return Columns(found[0], found[1] if len(found) == 3 else GIVEN, found[-1])


def named_columns(
    names: Sequence[str], options: ReadOptions, note: Callable[[str], None]
) -> Columns | None:
    """The columns that the options pick or the names suggest; None if position must decide.

    Raises `DataError`, with no place, if the names are ambiguous or contradict the usual order.
    """
    if options.picks:
        return picked_columns(options.picks, names, len(names))
    roles = [role_of(name) for name in names]
    letters = [role_of(name, certain=True) for name in names]
    candidates = [
        [index for index, found in enumerate(roles if role in roles else letters) if found == role]
        for role in range(3)
    ]
    if options.label is not None:
        candidates[1] = [GIVEN]
    if all(candidates):
        if options.label is not None and 1 in roles:
            note(f"the column {names[roles.index(1)]!r} is not read, since a label was given")
        return _choose(candidates, names, note)
    order = (0, 1, 2) if options.label is None else (0, 2)
    if len(names) == len(order) and all(
        found in (None, role) for found, role in zip(roles, order, strict=True)
    ):
        return None
    if candidates[0] and candidates[2]:
        raise DataError(
            f"none of {listed(names)} is a label column; label every edge with {GIVE_LABEL}, "
            f"or pick columns with {PICK_COLUMNS}"
        )
    if len(names) > len(order) and not any(role is not None for role in roles):
        return None
    raise unknown_columns(names)


def unknown_columns(names: Sequence[str]) -> DataError:
    advice = f"pick them with {PICK_COLUMNS}"
    if len(names) == 2:
        advice = f"pick the ends with {option('columns', 'SOURCE,TARGET')} and add {GIVE_LABEL}"
    return DataError(f"cannot tell the source, label and target among {listed(names)}; {advice}")


def _choose(
    candidates: list[list[int]], names: Sequence[str], note: Callable[[str], None]
) -> Columns:
    if all(len(indexes) == 1 for indexes in candidates):
        return Columns(*(indexes[0] for indexes in candidates))
    rivals = listed([names[i] for indexes in candidates if len(indexes) > 1 for i in indexes])
    for family in _FAMILIES:
        kin = [
            [index for index in indexes if index != GIVEN and plain(names[index]) == word]
            for indexes, word in zip(candidates, family, strict=True)
        ]
        kin[1] = candidates[1] if len(candidates[1]) == 1 else kin[1]
        if all(len(indexes) == 1 for indexes in kin):
            columns = Columns(*(indexes[0] for indexes in kin))
            chosen = listed([names[index] for index in columns if index != GIVEN])
            note(f"read the columns {chosen}; to read others, use {PICK_COLUMNS}")
            return columns
    raise DataError(f"the columns {rivals} compete for one role; pick with {PICK_COLUMNS}")
