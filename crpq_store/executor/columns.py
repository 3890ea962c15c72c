"""Memory for columns of vertex ids.

The system takes longer to hand over fresh pages than a join takes to fill them, and `malloc` gives
large blocks straight back. So the blocks of the columns freed last are kept for the next ones.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Column: TypeAlias = NDArray[np.int32]

# In cells: the shortest column that is worth it (1 MiB), and how much is kept in all (64 MiB).
LONG_COLUMN = 1 << 18
MOST_KEPT = 1 << 24

# By id, oldest first. A lease can end on any thread, and inside any allocation, so there is no
# lock: whoever pops a block owns it.
_spare: dict[int, Column] = {}


def new_columns(width: int, rows: int) -> list[Column]:
    """Their cells are not cleared."""
    if LONG_COLUMN <= rows <= MOST_KEPT // 2:
        return [np.asarray(_Lease(_block_for(rows), rows)) for _ in range(width)]
    return [np.empty(rows, np.int32) for _ in range(width)]


def _block_for(rows: int) -> Column:
    for block in reversed(list(_spare.values())):
        if rows <= len(block) <= 2 * rows and _spare.pop(id(block), None) is not None:
            return block
    # With room for an answer that has grown a little since.
    return np.empty(rows + rows // 16, np.int32)


class _Lease:
    """The base of a column, which every view of it and every Arrow buffer on it keeps alive."""

    def __init__(self, block: Column, rows: int) -> None:
        # Module globals may be gone by the time that a lease ends at exit.
        self._block, self._spare, self._room = block, _spare, MOST_KEPT
        self.__array_interface__ = block[:rows].__array_interface__

    def __del__(self) -> None:
        room = self._room
        self._spare[id(self._block)] = self._block
        for block in reversed(list(self._spare.values())):
            room -= len(block)
            if room < 0:
                self._spare.pop(id(block), None)
