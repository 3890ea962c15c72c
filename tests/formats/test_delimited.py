import codecs

import pytest

from crpq_store.errors import DataError
from crpq_store.formats import ReadOptions, read_edges
from crpq_store.graph import Graph

from .reading import EDGES, chain, table

HEADED = [("source", "label", "target"), *EDGES]
CSV = table(HEADED, ",")
MIB = 1 << 20

SAME_GRAPH = {
    "no header": table(EDGES),
    "no header, commas": table(EDGES, ","),
    "no header, semicolons": table(EDGES, ";"),
    "no header, bars": table(EDGES, "|"),
    "semicolons": table(HEADED, ";"),
    "no final line end": CSV.rstrip(),
    "CRLF": table(HEADED, ",", "\r\n"),
    "CR": table(HEADED, ",", "\r"),
    "mixed line ends": CSV.replace("\n", "\r\n", 2).replace("Paulo\n", "Paulo\r"),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "mark and no header": table(EDGES).encode("utf-8-sig"),
    "UTF-16": table(HEADED).encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CSV.encode("utf-16-be"),
    "UTF-16 unmarked": CSV.encode("utf-16-le"),
    "UTF-16 big-endian unmarked": CSV.encode("utf-16-be"),
    "UTF-32": CSV.encode("utf-32"),
    "sep line": "sep=;\r\n" + table(HEADED, ";"),
    "unusual sep line": "sep=~\n" + table(EDGES, "~"),
    "blank rows": "\n  \n" + CSV.replace("\nBo", "\n\n,,\n \nBo") + ",,\n,,\n\n",
    "title": "People\n\n" + CSV,
    "padded title": "Report from Ann to Bo,,\n,,\n" + CSV,
    "details above": "Exported,today\nRows,4\n" + CSV,
    "spaces": table(HEADED, " , ", " \n"),
    "comma and tab": table(EDGES, ",\t"),
    "all quoted": table([[f'"{cell}"' for cell in row] for row in HEADED], ", "),
    "trailing separator": table(EDGES, ",", ",\n"),
    "empty first column": table([("", *row) for row in EDGES], ","),
    "extra columns": table([("id", *HEADED[0], "weight"), *[("1", *e, "") for e in EDGES]], ","),
    "reversed": table([row[::-1] for row in HEADED], ","),
    "comments": "# People\n#people\n" + table(EDGES[:2]) + "# it's \"odd\n#\n" + table(EDGES[2:]),
    "header as a comment": "# target\tlabel\tsource\n" + table([row[::-1] for row in EDGES]),
    "header after a hash": "#" + CSV,
    "Markdown": table([("", *row, "") for row in [HEADED[0], ["---"] * 3, *EDGES]], " | "),
}


@pytest.mark.parametrize("name", ["edges.csv", "EDGES.TSV", "edges"])
@pytest.mark.parametrize("content", SAME_GRAPH.values(), ids=SAME_GRAPH)
def test_an_ordinary_file_gives_the_same_graph(files, content, name):
    assert files.clean(content, name) == set(EDGES)


@pytest.mark.parametrize(
    ("name", "vertices", "edges", "labels"),
    [
        ("wordnet", 116_650, 364_552, 26),
        ("codex-m", 17_050, 206_205, 51),
        ("gene-ontology", 43_558, 85_713, 5),
        ("openflights", 3_425, 67_663, 568),
        ("social", 327_588, 1_368_770, 14),
    ],
)
def test_public_graphs_load_with_no_remark(shared, name, vertices, edges, labels):
    batch, skipped, notes = read_edges(shared / f"graphs/{name}.tsv.gz", ReadOptions())
    graph = Graph.from_edges([]).add(batch)
    assert (graph.vertex_count, graph.edge_count, len(graph.label_counts())) == (
        vertices,
        edges,
        labels,
    )
    assert (skipped, notes) == (0, [])


@pytest.mark.parametrize(
    "name",
    ["007", "1e5", "NA", "null", "1.50", '"Big" Sur', '5"', '"chat"@fr', "a\\", "\\t", "a\0b", '"'],
)
def test_names_stay_as_written(files, name):
    assert files.clean(f"{name}\tis\tb\n") == {(name, "is", "b")}
    assert files.clean(f"a,is,{name}\n") == {("a", "is", name)}


def test_quoted_fields_keep_separators_line_breaks_and_spaces(files):
    assert files.clean('"a,b"," x ","say ""hi""\r\ntwice"\n') == {
        ("a,b", " x ", 'say "hi"\r\ntwice')
    }


def test_without_quotes_every_field_is_literal(files):
    assert files.clean('"a"\t b\t"c\nd\te\tf"\n', quotes=False) == {
        ('"a"', " b", '"c'),
        ("d", "e", 'f"'),
    }


def test_two_stray_quotes_that_swallow_rows_draw_a_remark(files):
    edges, notes = files.noted('a\tb\t"c\nd\te\tf"\n')
    assert edges == {("a", "b", "c\nd\te\tf")}
    assert "line 1" in notes and "--no-quotes" in notes


def test_a_quote_that_never_closes_is_an_ordinary_character(files):
    rows = [("a", "next", '"b'), *chain(300_000)]
    edges, notes = files.noted(table(rows))
    assert edges == set(rows)
    assert "line 1: this row opens a quote" in notes


@pytest.mark.parametrize(
    "rows",
    [
        [("Smith, J", "knows", "Doe, K"), ("Doe, K", "knows", "Roe, L")],
        [("a", "says", "from here to there")],
        [("a", "has", "x,head,body,tail")],
        [("a|b|c", "is", "d;e;f")],
        [('{"a": 1}', "is", "JSON"), ("[1, 2]", "is", "JSON")],
        [("PAR1", "binds", "BZh9")],
        [("BZh91", "binds", "PK")],
        [("<http://e/a>", "<http://e/b>", "<http://e/c>")],
    ],
)
def test_what_names_hold_does_not_mislead(files, rows):
    assert files.clean(table(rows)) == set(rows)


def test_two_plausible_delimiters_are_not_chosen_between(files):
    text = "Smith, J;knows;Doe, K\n"
    assert "--delimiter" in files.refused(text).cause
    expected = {("Smith, J", "knows", "Doe, K")}
    assert files.clean(text, delimiter="semicolon") == expected
    assert files.clean("from;type;to\n" + text) == expected
    assert files.clean('"Smith, J";"knows";"Doe, K"\n') == expected


@pytest.mark.parametrize(
    "text",
    [
        "1 2\n2 3\n",
        "# Directed graph\n# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n1\t2\n2\t3\n",
        "% sym unweighted\n% 2 3 3\n1 2\n2 3\n",
        "  1   2  # first\n#9 9\n2 3\n",
        "1 2 0.5\n2 3 1.5\n",
        "1 2 {}\n2 3 {'weight': 3, 'colour': 'red'}\n",
        "Source,Target,Weight\n1,2,5\n2,3,5\n",
        "to,from\n2,1\n3,2\n",
    ],
)
def test_edge_lists_with_one_label(files, text):
    assert files.clean(text, label="to") == {("1", "to", "2"), ("2", "to", "3")}
    assert "--label" in files.refused(text).cause


@pytest.mark.parametrize("text", ["a knows b\nb  knows \t c\n", "a\t\tknows\tb\nb\t\tknows\tc\n"])
def test_an_edge_list_aligned_by_hand(files, text):
    assert files.noted(text)[0] == {("a", "knows", "b"), ("b", "knows", "c")}


def test_a_row_with_spaces_for_tabs_is_never_decided_silently(files):
    text = "a\tknows\tb\nnot an edge\n"
    assert "--delimiter tab" in files.noted(text)[1]
    assert files.refused(text, "edges.tsv").line == 2


def test_a_row_that_starts_with_a_hash_is_never_decided_silently(files):
    edges, notes = files.noted('a\tuses\tb\n#tag\tuses\tb\n# of\tuses\tb\n"#c"\tuses\tb\n')
    assert {source for source, _, _ in edges} == {"a", "#tag", "#c"}
    assert "line 2: this row starts with #" in notes
    assert "line 3: this row has several fields but was taken for a comment" in notes


def test_files_joined_end_to_end(files):
    edges, notes = files.noted(CSV.encode("utf-8-sig") * 2)
    assert edges == set(EDGES)
    assert "line 6: this row repeats the header" in notes


def test_a_row_without_its_last_unused_fields_draws_a_remark(files):
    edges, notes = files.noted("from,type,to,since\na,knows,b,2020\nb,knows,c\n")
    assert len(edges) == 2
    assert "line 3: this row has fewer fields" in notes


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (b"a,b", "expected 3 fields separated by commas, found 2 in 'a,b'"),
        (b"a,in,Washington, D.C.", "found 4"),
        (b"a,,c", "the label is empty"),
        (b'"",b,c', "the source is empty"),
        (b"a,b,\xe9", "not valid UTF-8"),
        (b"a,b," + b"x" * (MIB + 1), "1 MiB"),
        (b'a,b,"' + b"x," * MIB + b'"', "1 MiB"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_row_is_named_or_skipped(files, row, cause, end):
    before = table([*HEADED, ("a", "b", f'"two{end}lines"')], ",", end).encode()
    content = before + row + f"{end}y,b,z{end}".encode()
    error = files.refused(content)
    assert error.line == 8
    assert cause in error.cause
    edges, notes = files.noted(content, skip_bad_rows=True)
    assert edges == {*EDGES, ("a", "b", f"two{end}lines"), ("y", "b", "z")}
    assert "skipped 1 bad row, at line 8" in notes


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_lines_and_bad_rows_are_counted_across_chunks(files, end):
    rows = chain(120_000)
    rows[100_000:100_000] = [("lonely",), ("a", "", "b")]
    rows.append(("last",))
    assert files.refused(table(rows, end=end)).line == 100_001
    loaded = read_edges(files.write(table(rows, end=end)), ReadOptions(skip_bad_rows=True))
    assert (len(loaded.batch), loaded.skipped) == (120_000, 3)


def test_the_longest_names_are_read_from_the_first_row(files):
    row = ("a" * MIB, "é" * (MIB // 2), "c" * MIB)
    assert files.clean(table([row], ",")) == {row}


def test_an_endless_field_is_refused_after_a_bounded_read():
    class Endless:
        given = 0

        def read(self, size):
            self.given += size
            return b"x" * size

    stream = Endless()
    with pytest.raises(DataError, match=r"line 1: .*1 MiB"):
        read_edges(stream, ReadOptions())
    assert stream.given < 25 * MIB


def test_a_row_too_long_to_hold_can_be_skipped(files):
    content = table([*chain(60), ("a", "next", "x" * 23 * MIB), *chain(1, 60), ("bad",)])
    loaded = read_edges(files.write(content), ReadOptions(skip_bad_rows=True))
    assert (len(loaded.batch), loaded.skipped) == (61, 2)


@pytest.mark.parametrize("content", ["", "\n\n", "# nothing\n", "source,label,target\n", "\ufeff"])
def test_an_empty_file_says_so(files, content):
    edges, notes = files.noted(content)
    assert edges == set()
    assert "holds no edges" in notes


@pytest.mark.parametrize("name", ["edges.csv", "edges"])
def test_a_file_that_is_mostly_bad_rows(files, name):
    junk = "not an edge\n" if name == "edges.csv" else "junk\n"
    edges, notes = files.noted("a,knows,b\n" + junk * 5, name, skip_bad_rows=True)
    assert edges == {("a", "knows", "b")}
    assert "skipped 5 bad rows" in notes


def test_a_message_cannot_act_on_the_terminal(files):
    assert "\x1b" not in str(files.refused("a\tb\tc\n\x1b[2J\n"))
