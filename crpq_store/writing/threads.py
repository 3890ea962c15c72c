"""Blocking work on worker threads, under the cancellation of both asyncio and Trio."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import anyio
import anyio.to_thread

T = TypeVar("T")
# Raises if the work should stop.
Check: TypeAlias = Callable[[], None]


class _Stopped(BaseException):
    """Unwinds work whose caller was cancelled. Nobody is left to see it."""


async def start_on_thread(work: Callable[[], T]) -> T:
    """Cancellation ends the wait and not the work, which may or may not have begun."""
    # A limiter of its own, so that a write does not queue behind the application's threads.
    return await anyio.to_thread.run_sync(
        work, abandon_on_cancel=True, limiter=anyio.CapacityLimiter(1)
    )


async def finish_on_thread(work: Callable[[], None]) -> None:
    """Run the work to its end, even in a cancelled scope or a task that is cancelled meanwhile."""
    with anyio.CancelScope(shield=True):
        try:
            await start_on_thread(work)
        except anyio.get_cancelled_exc_class():
            # A shield does not keep out asyncio's own `Task.cancel`. The work must be idempotent.
            await start_on_thread(work)
            raise


async def wait_for(lock: threading.Lock) -> None:
    """Wait, despite cancellation, until whichever thread holds the lock has let go."""

    def pass_through() -> None:
        with lock:
            pass

    await finish_on_thread(pass_through)


async def run_stoppable(work: Callable[[Check], T], check_open: Check, *, wait: bool = True) -> T:
    """Cancellation makes the work's next check raise and, if `wait`, waits for it to unwind."""
    running = threading.Lock()
    cancelled = False

    def check() -> None:
        if cancelled:
            raise _Stopped
        check_open()

    def run() -> list[T]:
        with running:
            try:
                check()
                return [work(check)]
            except _Stopped:
                return []

    try:
        return (await start_on_thread(run))[0]
    except anyio.get_cancelled_exc_class():
        if wait:
            cancelled = True
            await wait_for(running)
        raise
    finally:
        cancelled = True
