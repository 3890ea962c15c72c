"""A task that lives as long as a user's `async with` block."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import anyio


@asynccontextmanager
async def running(
    run: Callable[[], Awaitable[None]], stop: Callable[[], None]
) -> AsyncIterator[None]:
    """Run `run` beside the block; on leaving it call `stop` and wait for `run` to return.

    The task is shielded, so it winds down in order even when the block is cancelled. What the
    block raises comes out as it is, where a bare task group would wrap it in a group.
    """

    async def shielded() -> None:
        with anyio.CancelScope(shield=True):
            await run()

    failure: BaseException | None = None
    try:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(shielded)
            try:
                yield
            except anyio.get_cancelled_exc_class():
                raise
            except BaseException as error:
                failure = error
            finally:
                stop()
    except BaseExceptionGroup as group:
        # The task's own failure, such as a Ctrl-C that landed in it.
        raise _first(group) from None
    finally:
        if failure is not None:
            raise failure


def _first(error: BaseException) -> BaseException:
    return _first(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
