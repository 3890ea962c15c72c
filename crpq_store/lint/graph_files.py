"""Reads the graph that a query file names, for `crpq check` and the language server."""

from __future__ import annotations

import stat
from collections.abc import Callable
from pathlib import Path

from crpq_store.errors import CrpqError
from crpq_store.lint.vocabulary import Vocabulary
from crpq_store.storage import is_store_file
from crpq_store.store import GraphStore


async def read_vocabulary(
    path: Path, on_warning: Callable[[str], None] | None = None
) -> Vocabulary | str:
    """The graph as it is now, or why it cannot be read. The file is not kept open.

    `on_warning` is that of `GraphStore.load`. Cancellation stops the reading.
    """
    try:
        # A pipe or device could block for ever, or be the editor's own connection.
        if not stat.S_ISREG(path.stat().st_mode):
            return f"{path} is not a file"
        stored = is_store_file(path)
        async with GraphStore(path, read_only=True) if stored else GraphStore() as store:
            if not stored:
                await store.load(path, on_warning=on_warning)
            return Vocabulary(store._graph())
    except OSError as error:
        return f"{path}: {error.strerror}"
    except (CrpqError, ImportError, UnicodeError) as error:
        return str(error)
    except MemoryError:
        return f"{path} does not fit in memory"
