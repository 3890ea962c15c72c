"""Runs the requests of one connection, some at a time, and answers each exactly once."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import anyio
from anyio.abc import TaskGroup

from crpq_store.errors import CrpqError, LimitError
from crpq_store.net.encoder import ENVELOPE_BYTES, Packed, pack
from crpq_store.net.limits import ServerLimits
from crpq_store.net.outbox import Outbox, Signal
from crpq_store.net.protocol import RESPONSE, RequestCancelledError, encode_error
from crpq_store.net.request import Request

logger = logging.getLogger("crpq_store.net")

Method = Callable[[Request], Awaitable[object]]

# What a waiting request costs beyond its bytes.
_JOB_BYTES = 256
_MIN_BACKLOG_BYTES = 1 << 20


@dataclass(slots=True, eq=False)
class _Job:
    request: Request
    method: Method
    writes: bool
    scope: anyio.CancelScope | None = None
    started: bool = False
    # The answer, once the job has been told to stop.
    refusal: CrpqError | None = None


class Dispatcher:
    """Worker tasks are kept between requests: starting one costs half as much as a point query."""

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
        self._backlog = 0
        self._max_backlog = max(2 * limits.max_message_bytes, _MIN_BACKLOG_BYTES)
        self._finished = Signal()

    @property
    def busy(self) -> bool:
        return bool(self._jobs)

    @property
    def full(self) -> bool:
        """Whether to stop reading. Until then, a cancel or a disconnect is seen at once."""
        return self._backlog > self._max_backlog

    async def room(self) -> None:
        while self.full:
            await self._finished.wait()

    async def drain(self) -> None:
        while self._jobs:
            await self._finished.wait()

    def submit(self, request: Request, method: Method, *, writes: bool) -> None:
        job = _Job(request, method, writes)
        self._jobs.add(job)
        self._by_id[request.id] = job
        self._waiting.append(job)
        self._backlog += len(request.frame) + _JOB_BYTES
        if self._parked:
            self._parked.pop().set()
        elif self._workers < self._limits.max_requests:
            self._workers += 1
            self._tasks.start_soon(self._work)

    def cancel(self, request_id: int) -> None:
        if job := self._by_id.get(request_id):
            whole = "; the write was applied whole or not at all" if job.writes else ""
            self._stop(job, RequestCancelledError(f"the request was cancelled{whole}"))

    def stop_reads(self, reason: CrpqError) -> None:
        """Stop all but the writes that have begun. What is still waiting is dropped unanswered."""
        while self._waiting:
            self._forget(self._waiting.pop())
        for job in self._jobs:
            if not (job.writes and job.started):
                self._stop(job, reason)

    async def answer(self, request: Request, method: Method) -> None:
        """Run a request in the calling task."""
        try:
            result = await method(request)
            if request.id is not None:
                self._outbox.put(self._response(request.id, result))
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
            self._outbox.put([pack([RESPONSE, request_id, fault, None])])

    def _response(self, request_id: int, result: object) -> list[bytes]:
        if isinstance(result, Packed):
            pieces = [pack([RESPONSE, request_id, None, None])[:-1], *result.pieces]
        else:
            pieces = [pack([RESPONSE, request_id, None, result])]
        if sum(map(len, pieces)) > self._limits.max_message_bytes:
            raise LimitError(
                f"the answer is larger than {self._limits.max_message_bytes:,} bytes "
                "(max_message_bytes); raise the server's limit"
            )
        return pieces

    async def _work(self) -> None:
        while True:
            while self._waiting:
                await self._run(self._waiting.popleft())
            self._parked.append(wake := anyio.Event())
            await wake.wait()

    async def _run(self, job: _Job) -> None:
        if job.refusal is None:
            with anyio.CancelScope() as job.scope:
                if self._outbox.full:
                    await self._outbox.room()
                job.started = job.refusal is None
                if job.started:
                    await self.answer(job.request, job.method)
            if job.refusal and (job.scope.cancelled_caught or not job.started):
                self.refuse(job.request.id, job.refusal)
        self._forget(job)

    def _stop(self, job: _Job, reason: CrpqError) -> None:
        if job.refusal is None:
            job.refusal = reason
            if job.scope is None:
                self.refuse(job.request.id, reason)
            else:
                job.scope.cancel()

    def _forget(self, job: _Job) -> None:
        self._jobs.remove(job)
        if self._by_id.get(job.request.id) is job:
            del self._by_id[job.request.id]
        self._backlog -= len(job.request.frame) + _JOB_BYTES
        if not self._jobs:
            self.last_finished = anyio.current_time()
        self._finished.notify()
