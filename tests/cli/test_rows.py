import csv
import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crpq_store.cli.rows import row_writer
from crpq_store.formats import quote_field
from crpq_store.results import Result, parquet

NAME = st.text(
    st.sampled_from("ab1 \t\r\n\"',;#=-\\%\x00\x85\xa0\u2028\ufeffé猫"), min_size=1, max_size=4
)
ROWS = st.lists(st.tuples(NAME | st.just("plain"), NAME | st.just("plain")), max_size=3)


def written(format, *batches, columns=("X", "Y"), raw=False):
    file = io.BytesIO()
    with row_writer(file, columns, format, raw=raw) as write:
        for rows in batches:
            write(Result.from_rows(columns, rows))
    return file.getvalue()


def cells(data, delimiter):
    text = io.StringIO(data.decode(), newline="")
    return [tuple(row) for row in csv.reader(text, delimiter=delimiter)]


@given(ROWS)
def test_tsv_follows_the_quoting_rule_of_edge_files(rows):
    lines = ["\t".join(quote_field(cell, "\t") for cell in row) for row in [("X", "Y"), *rows]]
    assert written("tsv", rows).decode() == "\n".join(lines) + "\n"


@given(ROWS)
def test_raw_csv_and_json_lines_and_parquet_are_exact(rows):
    assert cells(written("csv", rows, raw=True), ",") == [("X", "Y"), *rows]
    objects = [{"X": x, "Y": y} for x, y in rows]
    assert list(map(json.loads, written("jsonl", rows).decode().splitlines())) == objects
    assert pq.read_table(pa.BufferReader(written("parquet", rows))).to_pylist() == objects


@pytest.mark.parametrize("cell", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t1", "\r1", "＝1"])
def test_csv_guards_formulas_and_says_so_once(cell, capsys):
    data = written("csv", [("a", cell)], [(cell, "b")])
    assert cells(data, ",")[1:] == [("a", "'" + cell), ("'" + cell, "b")]
    assert capsys.readouterr().err.count("--raw") == 1


def test_csv_leaves_numbers_alone_and_hides_other_separators(capsys):
    assert written("csv", [("-5", "+1.5"), ("a=b", "a;=1")]) == b'X,Y\n-5,+1.5\na=b,"a;=1"\n'
    assert capsys.readouterr().err == ""


def test_a_table_aligns_wide_text_and_shows_controls_and_markup_as_text():
    rows = [("猫猫", "\x1b[31m"), ("[b]x", "a\nb\u202e")]
    assert written("table", rows).decode().splitlines() == [
        "X     Y",
        "────  ──────────",
        "猫猫  \\x1b[31m",
        "[b]x  a\\nb\\u202e",
        "(2 rows)",
    ]


def test_a_table_streams_and_cuts_no_later_name():
    file = io.BytesIO()
    with row_writer(file, ("X", "Y"), "table", raw=False) as write:
        write(Result.from_rows(("X", "Y"), [("a", "b")] * 300))
        assert file.getvalue().count(b"a  b\n") == 300
        write(Result.from_rows(("X", "Y"), [("long" * 50, "b")]))
    assert file.getvalue().endswith(b"long" * 50 + b"  b\n(301 rows)\n")


@pytest.mark.parametrize(("rows", "answer"), [([], False), ([()], True)])
def test_a_yes_no_answer_in_every_format(rows, answer):
    for format in ("table", "tsv", "csv", "jsonl"):
        assert json.loads(written(format, rows, columns=())) is answer
    table = pq.read_table(pa.BufferReader(written("parquet", rows, columns=())))
    assert table.to_pylist() == [{"answer": answer}]


def test_parquet_is_written_in_row_groups_of_strings(monkeypatch):
    monkeypatch.setattr(parquet, "_GROUP_ROWS", 4)
    batches = [[(f"a{i}", "b"), (f"c{i}", "d")] for i in range(5)]
    file = pq.ParquetFile(pa.BufferReader(written("parquet", *batches)))
    assert file.num_row_groups == 3
    assert file.schema_arrow.types == [pa.string()] * 2
    assert file.read()["X"].to_pylist() == [x for rows in batches for x, _ in rows]


def test_parquet_that_was_cut_short_is_unreadable():
    file = io.BytesIO()
    with pytest.raises(TimeoutError), row_writer(file, ("X",), "parquet", raw=False) as write:
        write(Result.from_rows(("X",), [("a",)]))
        raise TimeoutError
    with pytest.raises(pa.ArrowInvalid):
        pq.read_table(pa.BufferReader(file.getvalue()))
