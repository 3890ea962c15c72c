import click
import pytest
from click.testing import CliRunner

from crpq_store.cli.reading_options import reading_options


@click.command()
@reading_options
@click.argument("graph")
def command(graph, reading):
    return graph, reading


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("", {}),
        ("--no-header --no-quotes", {"header": False, "quotes": False}),
        ("--input-format CSV --delimiter tab", {"input_format": "csv", "delimiter": "tab"}),
        ("--columns 1,3 --label to", {"columns": "1,3", "label": "to"}),
        ("--encoding cp1250 --skip-bad-rows", {"encoding": "cp1250", "skip_bad_rows": True}),
    ],
)
def test_flags_become_keywords(flags, keywords):
    assert command.main(["a.tsv", *flags.split()], standalone_mode=False) == ("a.tsv", keywords)


def test_an_unusable_value_is_bad_usage():
    result = CliRunner().invoke(command, ["a.tsv", "--encoding", "klingon"])
    assert result.exit_code == 2
    assert "unknown encoding 'klingon'" in result.output
