"""Run, Count and Explain for one query of a document."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from typing import Literal

from crpq_lsp.settings import Settings
from crpq_store.errors import QueryError
from crpq_store.lint.analysis import Analysis
from crpq_store.planner import plan, plan_query
from crpq_store.reading import Reader
from crpq_store.results import Result
from crpq_store.results.display import counted
from crpq_store.results.table import table_writer
from crpq_store.syntax.diagnostics import Span, shorten, visible

Action = Literal["run", "count", "explain"]

_NOT_A_BREAK = re.compile(r"[^\r\n]")


def queries(analysis: Analysis) -> Iterator[tuple[str, Span]]:
    """The name and head of each query: of a union, the first rule."""
    seen: set[str] = set()
    for section, rule in analysis.rules():
        if rule.name not in seen:
            seen.add(rule.name)
            yield rule.name, section.locate(rule.head_span)


def query_text(analysis: Analysis, name: str) -> str:
    """The text with other queries blanked out, so that their mistakes do not stop this one.

    A broken rule of this name stays, since part of a union must not pass for the whole.
    """
    if sum(len(section.reading.text) for section in analysis.sections) < len(analysis.text):
        return analysis.text  # The analysis gave up; the parser will say why.
    return "".join(
        reading.text
        if reading.prefixes or name in (reading.query_name, *(rule.name for rule in reading.rules))
        else _NOT_A_BREAK.sub(" ", reading.text)
        for reading in (section.reading for section in analysis.sections)
    )


def parameters(analysis: Analysis, text: str, name: str) -> dict[str, list[str]]:
    """The query's values from `# param: who=ann` comments. A name given twice makes a list."""
    given: dict[str, list[str]] = {}
    for pair, _ in analysis.directives("param"):
        key, _equals, value = map(str.strip, pair.partition("="))
        if value:
            given.setdefault(key.removeprefix("$"), []).append(value)
    needed = plan_query(text, name).parameters
    for key in needed.keys() - given.keys():
        key = shorten(key)
        raise QueryError(f"${key} has no value; add a comment such as `# param: {key}=ann`")
    return {key: given[key] for key in needed}


async def perform(
    action: Action, analysis: Analysis, name: str, reader: Reader, settings: Settings
) -> str:
    """The text to show. Raises what the query raises; cancellation stops the query."""
    text = query_text(analysis, name)
    if action == "explain":
        return f"{plan(text, name=name)}\n"
    values = parameters(analysis, text, name)
    if action == "count":
        count = await reader.count(text, values, name=name, timeout=settings.timeout)
        return f"{name}: {counted(count, 'row')}"
    limit = settings.row_limit
    result = await reader.query(text, values, name=name, limit=limit + 1, timeout=settings.timeout)
    lines = [f"warning: {visible(warning)}\n" for warning in result.warnings]
    if not result.columns:
        return "".join([*lines, "true\n" if result else "false\n"])
    table = io.BytesIO()
    with table_writer(table, result.columns) as write:
        write(Result.from_rows(result.columns, list(result)[:limit], ()))
    lines.append(table.getvalue().decode())
    if len(result) > limit:
        lines.append(
            "There are more rows: Count gives their number, and rowLimit sets the limit.\n"
        )
    return "".join(lines)
