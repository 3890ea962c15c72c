"""`crpq fmt`."""

from __future__ import annotations

import sys
from difflib import unified_diff

import click

from crpq_store.cli.messages import inform, report_error
from crpq_store.cli.query_files import each_file, files_argument, read_query_file
from crpq_store.errors import DataError, LimitError, QueryError
from crpq_store.formats.atomic import replacing
from crpq_store.syntax.diagnostics import visible
from crpq_store.syntax.formatter import format_text


@click.command("fmt")
@files_argument
@click.option("--check", is_flag=True, help="Change nothing; fail if a file would change.")
@click.option("--diff", is_flag=True, help="Like --check, and show the changes.")
@click.pass_context
def command(context: click.Context, files: tuple[str, ...], check: bool, diff: bool) -> None:
    """Lay out query files in place, as the editor does.

    A FILE may be a folder, for the .crpq files under it, or - to filter standard input. A file
    with a syntax error is left as it is, and the exit status is 1.
    """
    failed = False
    for file in each_file(files):
        try:
            changed = _format(file, write=not (check or diff), diff=diff)
        except DataError as error:
            report_error(str(error))
        except (QueryError, LimitError) as error:
            report_error(f"{file} is left as it is:\n{error}")
        else:
            if not (changed and (check or diff)):
                continue
            inform(f"{file} is not formatted; run `crpq fmt` on it")
        failed = True
    context.exit(int(failed))


def _format(file: str, *, write: bool, diff: bool) -> bool:
    saved = read_query_file(file)
    text, formatted = saved.text, format_text(saved.text)
    if diff:
        for line in unified_diff(text.split("\n"), formatted.split("\n"), file, file, lineterm=""):
            click.echo(visible(line.removesuffix("\r")))
    elif write and file == "-":
        sys.stdout.buffer.write(saved.encode(formatted))
    elif write and formatted != text:
        with replacing(file) as output:
            output.write(saved.encode(formatted))
        inform(f"formatted {file}")
    return formatted != text
