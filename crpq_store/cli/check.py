"""`crpq check`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING

import anyio
import click

from crpq_store.cli.messages import progress_bar, report_error, warn
from crpq_store.cli.query_files import each_file, files_argument, read_query_file
from crpq_store.errors import CrpqError, DataError
from crpq_store.lint.source import PYTHON_SUFFIXES, Source
from crpq_store.syntax.diagnostics import Diagnostic, excerpt, visible

if TYPE_CHECKING:
    from crpq_store.lint.vocabulary import Vocabulary

_COLOURS = {"error": "red", "warning": "yellow", "information": "blue"}


@click.command("check")
@files_argument
@click.option(
    "--graph",
    metavar="FILE",
    type=click.Path(exists=True, dir_okay=False),
    help="Check names against this graph, in files that have no `# graph:` comment.",
)
@click.option("--strict", is_flag=True, help="Fail on warnings too.")
@click.option("--plans/--no-plans", default=True, help="Show each rule's plan. On by default.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["text", "jsonl"]),
    default="text",
    help="jsonl writes one object for each diagnostic to standard output.",
)
@click.pass_context
def command(
    context: click.Context,
    files: tuple[str, ...],
    graph: str | None,
    strict: bool,
    plans: bool,
    form: str,
) -> None:
    """Show what the editor shows for query files: errors, warnings and plans.

    A FILE may be a Python file, for the queries in its strings; a folder, for the .crpq files
    under it; or - for standard input. No query is run. The exit status is 1 if there is an error.
    """
    failing = ("error", "warning") if strict else ("error",)
    graphs: dict[Path, Vocabulary | str] = {}
    failed = False
    for file in each_file(files):
        try:
            text = read_query_file(file).text
        except DataError as error:
            report_error(str(error))
            failed = True
            continue
        source = Source(text, python=file.lower().endswith(PYTHON_SUFFIXES))
        for each in source.diagnostics(_graph_of(source, file, graph, graphs), plans=plans):
            (_print_json if form == "jsonl" else _print_text)(file, source, each)
            failed = failed or each.severity in failing
    context.exit(int(failed))


def _graph_of(
    source: Source, file: str, default: str | None, graphs: dict[Path, Vocabulary | str]
) -> Vocabulary | str | None:
    try:
        path = source.graph_path(Path(file).absolute().parent, default, Path.cwd())
    except CrpqError as error:
        return str(error)
    if path is None:
        return None
    if path not in graphs:
        # Imported here, so that checking without a graph does not wait for numpy.
        from crpq_store.lint.graph_files import read_vocabulary

        notes: list[str] = []
        with progress_bar(f"Reading {path.name}"):
            graphs[path] = anyio.run(read_vocabulary, path, notes.append)
        for note in notes:
            warn(note)
    return graphs[path]


def _print_text(file: str, source: Source, diagnostic: Diagnostic) -> None:
    span, severity = diagnostic.span, diagnostic.severity
    text = (
        visible(f"{file}:{span.line}:{span.column}: ")
        + click.style(severity, fg=_COLOURS[severity], bold=True)
        + visible(f": {diagnostic.message} [{diagnostic.code}]")
    )
    if severity == "information":
        click.echo(text)
        return
    click.echo(f"{text}\n{excerpt(source.text, span)}", err=True)
    for place, note in diagnostic.related:
        click.echo(visible(f"  {file}:{place.line}:{place.column}: {note}"), err=True)


def _print_json(file: str, source: Source, diagnostic: Diagnostic) -> None:
    span = diagnostic.span
    end = source.lines.span(span.end, span.end)
    record = {
        "file": file,
        "line": span.line,
        "column": span.column,
        "end_line": end.line,
        "end_column": end.column,
        "severity": diagnostic.severity,
        "code": diagnostic.code,
        "message": diagnostic.message,
    }
    click.echo(json.dumps(record))
