"""Runs the requests of one connection, some at a time, and answers each exactly once."""

from __future__ import annotations

import logging
from collections import deque

import anyio
from anyio.abc import TaskGroup

from crpq_store.errors import CrpqError, LimitError
from crpq_store.net.encoder import ENVELOPE_BYTES, Packed, pack
from crpq_store.net.limits import ServerLimits
from crpq_store.net.outbox import Outbox, Signal
from crpq_store.net.protocol import RESPONSE, RequestCancelledError, encode_error
from crpq_store.net.request import Method, Request

logger = logging.getLogger("crpq_store.net")

# What a waiting request costs beyond its bytes.
_JOB_BYTES = 256
_MIN_BACKLOG_BYTES = 1 << 20
# Decoded arguments can take sixty times their bytes, so only this many requests wait with them.
_MOST_DECODED = 512


class _Job:
    __slots__ = ("method", "refusal", "request", "scope", "writes")

    def __init__(self, request: Request, method: Method, writes: bool) -> None:
        self.request = request
        self.method = method
        self.writes = writes
        # Set when the job starts.
        self.scope: anyio.CancelScope | None = None
        # The answer, once the job has been told to stop.
        self.refusal: CrpqError | None = None


class Dispatcher:
    """A new task costs as much as a point query, so workers and their cancel scopes are reused."""

    def __init__(self, tasks: TaskGroup, outbox: Outbox, limits: ServerLimits) -> None:
        self.last_finished = 0.0
        self._tasks = tasks
        self._outbox = outbox
        self._limits = limits
        self._jobs: set[_Job] = set()
        self._by_id: dict[int | None, _Job] = {}
        self._waiting: deque[_Job] = deque()
        self._workers = 0
        self._parked: list[anyio.Event] = []
        self._waking = False
        self._backlog = 0
        self._max_backlog = max(2 * limits.max_message_bytes, _MIN_BACKLOG_BYTES)
        self._finished = Signal()

    @property
    def busy(self) -> bool:
        return bool(self._jobs)

    def has_waiting(self) -> bool:
        return bool(self._waiting)

    async def room(self) -> None:
        while self._backlog > self._max_backlog:
            await self._finished.wait()

    async def drain(self) -> None:
        while self._jobs:
            await self._finished.wait()

    def submit(self, request: Request, method: Method, writes: bool) -> bool:
        """Returns whether to read on. So long as it does, a cancel or a disconnect is seen."""
        job = self._by_id[request.id] = _Job(request, method, writes)
        self._jobs.add(job)
        self._waiting.append(job)
        if len(self._waiting) > _MOST_DECODED:
            request.decoded = None
        if not self._waking:
            self._wake_worker()
        self._backlog += len(request.frame) + _JOB_BYTES
        return self._backlog <= self._max_backlog

    def cancel(self, request_id: int) -> None:
        if job := self._by_id.get(request_id):
            whole = "; the write was applied whole or not at all" if job.writes else ""
            self._stop(job, RequestCancelledError(f"the request was cancelled{whole}"))

    def stop_reads(self, reason: CrpqError) -> None:
        """Stop all but the writes that have begun. What is still waiting is dropped unanswered."""
        while self._waiting:
            self._forget(self._waiting.pop())
        for job in self._jobs:
            if not job.writes:
                self._stop(job, reason)

    async def answer(self, request: Request, method: Method) -> None:
        """Run a request in the calling task."""
        try:
            result = await method(request)
            if request.id is None:
                return
            if type(result) is Packed:
                pieces = [pack((RESPONSE, request.id, None, None))[:-1], *result.pieces]
            else:
                pieces = [pack((RESPONSE, request.id, None, result))]
            if (size := sum(map(len, pieces))) > self._limits.max_message_bytes:
                raise LimitError(
                    f"the answer takes {size:,} bytes and a message may take "
                    f"{self._limits.max_message_bytes:,} (max_message_bytes); raise that limit"
                )
            self._outbox.put(pieces)
        except CrpqError as error:
            self.refuse(request.id, error)
        except Exception:
            logger.exception("internal error in %s", request.method)
            self.refuse(request.id, CrpqError("internal error; the server's log has the details"))

    def refuse(self, request_id: int | None, error: CrpqError) -> None:
        if request_id is None:
            logger.debug("a notification failed with %s", type(error).__name__)
        else:
            fault = encode_error(error, self._limits.max_message_bytes - ENVELOPE_BYTES)
            self._outbox.put([pack((RESPONSE, request_id, fault, None))])

    def _wake_worker(self) -> None:
        """One at a time: quick requests are soon all taken, and few workers keep caches warm."""
        if self._parked:
            self._waking = True
            self._parked.pop().set()
        elif self._workers < self._limits.max_requests:
            self._waking = True
            self._workers += 1
            self._tasks.start_soon(self._work)

    async def _work(self) -> None:
        self._waking = False
        while True:
            with anyio.CancelScope() as scope:
                while True:
                    job = self._take() or await self._wait()
                    job.scope = scope
                    await self.answer(job.request, job.method)
                    if job.refusal is not None:
                        break
                    self._forget(job)
            if scope.cancelled_caught:
                self.refuse(job.request.id, job.refusal or RequestCancelledError())
            self._forget(job)

    def _take(self) -> _Job | None:
        """The next job, unless the client has yet to read the answers to earlier ones."""
        while self._waiting and not self._outbox.full:
            job = self._waiting.popleft()
            if job.refusal is None:
                if self._waiting and not self._waking:
                    self._wake_worker()
                return job
            self._forget(job)
        return None

    async def _wait(self) -> _Job:
        while (job := self._take()) is None:
            if self._waiting:
                await self._outbox.room()
            else:
                self._parked.append(wake := anyio.Event())
                await wake.wait()
                self._waking = False
        return job

    def _stop(self, job: _Job, reason: CrpqError) -> None:
        if job.refusal is None:
            job.refusal = reason
            if job.scope is None:
                self.refuse(job.request.id, reason)
            else:
                job.scope.cancel()

    def _forget(self, job: _Job) -> None:
        request = job.request
        self._jobs.remove(job)
        if self._by_id.get(request.id) is job:
            del self._by_id[request.id]
        self._backlog -= len(request.frame) + _JOB_BYTES
        # A parked worker still refers to its last job.
        request.frame, request.decoded = b"", None
        if not self._jobs:
            self.last_finished = anyio.current_time()
        self._finished.notify()
