"""A query on its way to a server, and its diagnostics on their way back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import anyio

from crpq_store.arguments import check_query, parameter_names
from crpq_store.errors import QueryError
from crpq_store.net.encoder import Packed, pack_gradually
from crpq_store.net.link import Link, OnRows
from crpq_store.planner import plan_query
from crpq_store.syntax import missing_parameter_error

_FEW_NAMES = 256


@dataclass(slots=True)
class Question:
    """Making one checks the arguments as a local store does."""

    text: str
    params: Mapping[str, object] | None
    name: str | None
    limit: int | None
    timeout: float | None

    def __post_init__(self) -> None:
        self.limit = check_query(self.text, self.params, self.name, self.limit, self.timeout)

    async def ask(
        self, link: Link, method: str, on_rows: OnRows | None = None, **options: object
    ) -> Any:
        link.check_open()
        if self.name is not None:
            options["name"] = self.name
        # No answer that can be listed reaches a limit that the wire cannot carry.
        if self.limit is not None and self.limit < 1 << 63:
            options["limit"] = self.limit
        if self.timeout is not None:
            options["timeout"] = float(self.timeout)
        try:
            arguments: list[object] | Packed = [self.text, options]
            if self.params:
                options["params"] = values = await self._values(self.params)
                if any(type(value) is list for value in values.values()):
                    arguments = await pack_gradually(arguments)
            return await link.call(method, arguments, on_rows=on_rows, timeout=self.timeout)
        except (QueryError, UnicodeEncodeError) as error:
            raise await diagnosed(error, self._check) from None

    async def _values(self, params: Mapping[str, object]) -> dict[str, str | list[str]]:
        values: dict[str, str | list[str]] = {}
        for name, value in params.items():
            if not isinstance(name, str):
                continue
            try:
                if isinstance(value, str):
                    values[name] = value
                elif isinstance(value, int):
                    [values[name]] = parameter_names(name, value)
                elif isinstance(value, list | tuple | set) and len(value) <= _FEW_NAMES:
                    values[name] = parameter_names(name, value)
                else:
                    values[name] = await anyio.to_thread.run_sync(parameter_names, name, value)
            except QueryError:
                # A store looks only at the parameters that the query has.
                plan = await anyio.to_thread.run_sync(plan_query, self.text, self.name)
                if name in plan.parameters:
                    raise
        return values

    def _check(self) -> None:
        used = plan_query(self.text, self.name).parameters
        if missing := [node for name, node in used.items() if name not in (self.params or ())]:
            raise missing_parameter_error(self.text, missing)


async def diagnosed(
    error: QueryError | UnicodeEncodeError, check: Callable[[], object]
) -> QueryError:
    """The wire carries only a message, so the diagnostics come from making the mistake here."""
    try:
        await anyio.to_thread.run_sync(check, abandon_on_cancel=True)
    except QueryError as own:
        return QueryError(str(error), own.diagnostics) if isinstance(error, QueryError) else own
    if isinstance(error, QueryError):
        return error
    return QueryError(
        f"{error.object[:40]!a} holds a lone surrogate, which is not Unicode text; decode it again"
    )
