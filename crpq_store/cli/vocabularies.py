"""Reads the graph that a query file names, for `crpq check` and the language server."""

from __future__ import annotations

import stat
from pathlib import Path

from crpq_store.cli.graphs import open_store
from crpq_store.errors import CrpqError
from crpq_store.lint.vocabulary import Vocabulary


async def read_vocabulary(path: Path) -> Vocabulary | str:
    """The graph as it is now, or why it cannot be read. The file is not kept open.

    Cancellation stops the reading.
    """
    try:
        # A pipe or device could block for ever, or be the editor's own connection.
        if not stat.S_ISREG(path.stat().st_mode):
            return f"{path} is not a file"
        async with open_store(str(path), {}) as store:
            return Vocabulary(store._graph())
    except OSError as error:
        return f"{path}: {error.strerror}"
    except (CrpqError, ImportError, UnicodeError) as error:
        return str(error)
    except MemoryError:
        return f"{path} does not fit in memory"
