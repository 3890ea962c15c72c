"""Decides which format a file has. Content outranks the extension wherever it is unmistakable."""

from __future__ import annotations

import codecs
import re

from crpq_store.errors import DataError
from crpq_store.formats.decoding import UNDECODED, marked_encoding
from crpq_store.formats.options import JSON_FORMATS, RDF_FORMATS, option
from crpq_store.formats.source import DATABASE, Source, split_extension

EXTENSIONS = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "json",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".nt": "nt",
    ".nq": "nq",
    ".ttl": "ttl",
    ".n3": "ttl",
    ".trig": "trig",
    ".rdf": "rdfxml",
    ".owl": "rdfxml",
}

_WORKBOOK = "a spreadsheet workbook; save the sheet as CSV and load that"
_FOREIGN = [
    (re.compile(start, re.DOTALL), what)
    for start, what in (
        (
            rb"PK\x03\x04.*(xl/|\[Content_Types\]\.xml|opendocument\.spreadsheet|Index/Doc)",
            _WORKBOOK,
        ),
        (rb"\xd0\xcf\x11\xe0", _WORKBOOK),
        (rb"[^\n]{0,3}<\?xml.{0,2000}office:spreadsheet", _WORKBOOK),
        (rb"PK(\x03\x04|\x05\x06)", "a zip archive; unpack it and load the files in it"),
        (rb"[^\n\t]{99}\x00.{157}ustar", "a tar archive; unpack it and load the files in it"),
        (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard; unpack it, or pipe it through zstdcat"),
        (rb"SQLite format 3\x00", DATABASE),
        (rb"ARROW1\x00\x00", "an Arrow file; save it as Parquet, or load the table from Python"),
        (rb"%%MatrixMarket ", "a Matrix Market file; remove its size line to leave an edge list"),
    )
]

_IRI = r"<[^<>\s]*>"
_NODE = rf"(?:{_IRI}|_:[^\s<]+)"
_STATEMENT = re.compile(rf"\s*{_NODE}\s*{_IRI}\s*[<_\"].*\.\s*(#.*)?$")
_TURTLE = re.compile(rf"\s*(@?prefix\s+[\w.-]*:\s*{_IRI}|@?base\s+{_IRI}\s*\.?\s*$)", re.IGNORECASE)
_XML = re.compile(r"\s*<(\?xml\s|!DOCTYPE\s|!--|html[\s>]|[\w:]+\s+xmlns)", re.IGNORECASE)
_JSON = re.compile(r'\s*(\[\s*)?(\{\s*"[^"]*"\s*:|\[\s*("[^"]*"|\d+)\s*,)|\s*\[\s*\]\s*$')
_JSON_COMMENTS = re.compile(r"\A(\s*(//|#)[^\r\n]*+)++")
# A table whose first cell is JSON.
_JSON_CELL = re.compile(r"[^\r\n]*[}\]]\t[^\s]")


def is_parquet(head: bytes) -> bool:
    # PAR1 is also a gene. The first page, or the footer of an empty file, opens with 0x15.
    return head.startswith(b"PAR1") and head[4:5] in (b"\x15", b"\x00", b"")


def refuse_foreign(source: Source, encoding: str | None) -> None:
    """Raise `DataError` for a file that is known to hold something other than edges as text."""
    extension, compression = split_extension(source.name)
    if source.is_whole_file and not source.head and (compression or extension == ".parquet"):
        raise DataError(
            "the file is truncated to nothing; download or copy it again", source.name, 1
        )
    for start, what in _FOREIGN:
        if start.match(source.head):
            raise DataError(f"this is {what}", source.name)
    if b"\0" in source.head and not encoding and not marked_encoding(source.head):
        text = codecs.utf_8_decode(source.head, "surrogateescape", False)[0]
        if UNDECODED.search(text) and len(re.findall(r"[\0-\x08]", text)) > len(text) / 50:
            raise DataError(
                "this is binary data in no known format; if it is text, name its encoding with "
                + option("encoding", "NAME"),
                source.name,
            )


def text_format(name: str, head: bytes) -> str | None:
    """The JSON or RDF format of UTF-8 text that starts with `head`, or None for delimited text."""
    named = EXTENSIONS.get(split_extension(name)[0])
    text = head.decode("utf-8", "replace")
    lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] != "#"]
    first = lines[0] if lines else ""
    if _XML.match(text):
        if named == "rdfxml" or "22-rdf-syntax-ns#" in text:
            return "rdfxml"
        raise DataError(
            "this is HTML, or XML other than RDF/XML; convert it to CSV (NetworkX reads GraphML "
            "and GEXF, and its graphs can be loaded from Python)",
            name,
        )
    opening = _JSON_COMMENTS.sub("", text)
    if _JSON.match(opening) and not _JSON_CELL.match(opening):
        return "json"
    if named in JSON_FORMATS and first.lstrip()[:1] in ("", "{", "[", "/", "`"):
        return "json"
    if named in RDF_FORMATS and named != "rdfxml":
        return named
    if _TURTLE.match(first):
        return "trig"
    if _STATEMENT.match(first):
        # The last line may have been cut short.
        return "nq" if all(map(_STATEMENT.match, lines[:-1])) else "trig"
    return "rdfxml" if named == "rdfxml" else None
