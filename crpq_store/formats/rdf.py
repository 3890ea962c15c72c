"""Reads RDF with pyoxigraph's parser, which never fetches anything that a file refers to."""

from __future__ import annotations

import io
import itertools
import os
import re
from collections.abc import Iterator
from typing import Any

from crpq_store.extras import require
from crpq_store.formats.decoding import NOT_UTF8
from crpq_store.formats.options import Check, option
from crpq_store.formats.sink import MAX_ROW_BYTES, TOO_LONG, Sink
from crpq_store.formats.xml_text import plain_xml

_SYNTAXES = {
    "nt": "N_TRIPLES",
    "nq": "N_QUADS",
    "ttl": "TURTLE",
    "trig": "TRIG",
    "rdfxml": "RDF_XML",
}
# Relative IRIs are resolved against this and then stripped of it, so that a graph does not depend
# on where its file lies.
_SCHEME = "x-crpq-relative:"
_FOLDER = "x-crpq-up/"
_DEPTH = 16
_BASE = f"{_SCHEME}/{_FOLDER * _DEPTH}"
_PLACE = re.compile(r"^Parser error (at|between) line \d+.*?: ")


def read_rdf(chunks: Iterator[bytes], syntax: str, sink: Sink) -> None:
    reader = _Reader(syntax, sink)
    if syntax in ("nt", "nq"):
        reader.read_lines(chunks)
    else:
        reader.read_document(plain_xml(chunks, sink) if syntax == "rdfxml" else _numbered(chunks))


class _Reader:
    def __init__(self, syntax: str, sink: Sink) -> None:
        self._rdf = require("pyoxigraph", "rdf")
        self._format = getattr(self._rdf.RdfFormat, _SYNTAXES[syntax])
        self._sink = sink
        self._blank = f"_:b{os.urandom(8).hex()}_"

    def read_lines(self, chunks: Iterator[bytes]) -> None:
        """Each line is parsed alone, so that a bad one costs no other and adds nothing itself."""
        for number, line in enumerate(_lines(chunks), 1):
            if not number & 1023:
                self._sink.check()
            if line is None:
                self._sink.reject(TOO_LONG, number)
                continue
            try:
                quads = list(self._rdf.parse(line, self._format))
            except (SyntaxError, MemoryError) as error:
                turtle = line.lstrip().lower().startswith((b"@prefix", b"prefix", b"@base"))
                advice = f"; if this is Turtle, use {option('input_format', 'ttl')}" * turtle
                self._sink.reject(self._cause(error) + advice, number)
                continue
            for quad in quads:
                self._add(quad, number)

    def read_document(self, pieces: Iterator[tuple[int, bytes]]) -> None:
        stream = _Feed(pieces, self._sink.check)
        try:
            for quad in self._rdf.parse(stream, self._format, base_iri=_BASE):
                stream.pieces_since_triple = 0
                self._add(quad, stream.line)
        except (SyntaxError, MemoryError) as error:
            cause = self._cause(error)
            if self._sink.options.skip_bad_rows:
                cause += " (a syntax error can be skipped only in N-Triples and N-Quads)"
            raise self._sink.error(cause, getattr(error, "lineno", None) or stream.line) from None

    def _cause(self, error: Exception) -> str:
        if isinstance(error, MemoryError):
            return TOO_LONG
        message = _PLACE.sub("", getattr(error, "msg", str(error)))
        if "utf-8" in message.lower():
            return NOT_UTF8
        shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in message[:200])
        return f"not valid {self._format.name}: {shown.rstrip('.')}"

    def _add(self, quad: Any, line: int) -> None:
        target = quad.object
        if isinstance(target, self._rdf.Triple):
            self._sink.reject("the object is itself a triple, which no vertex can be", line)
        else:
            name = self._name
            self._sink.add(name(quad.subject), name(quad.predicate), name(target), line)

    def _name(self, term: Any) -> str:
        if type(term) is self._rdf.NamedNode:
            return _as_written(term.value) or "<>"
        if type(term) is self._rdf.BlankNode:
            return f"{self._blank}{term.value}"
        text = str(term)
        if text.endswith(">") and _SCHEME in text:
            return f"{text.rpartition('^^<')[0]}^^<{_as_written(term.datatype.value)}>"
        return text


def _as_written(iri: str) -> str:
    if not iri.startswith(_SCHEME):
        return iri
    path = iri.removeprefix(_SCHEME)
    depth = path.count(_FOLDER)
    return "../" * (_DEPTH - depth) + path[1 + depth * len(_FOLDER) :] if depth else path


def _lines(chunks: Iterator[bytes]) -> Iterator[bytes | None]:
    """Each line, or None for one too long to keep. No chunk ends between CR and LF."""
    pieces: list[bytes] = []
    size = 0
    for chunk in chunks:
        lines = chunk.splitlines()
        rest = b"" if chunk.endswith((b"\n", b"\r")) or not lines else lines.pop()
        if size and lines:
            yield None if size > MAX_ROW_BYTES else b"".join([*pieces, lines[0]])
            pieces, size, lines = [], 0, lines[1:]
        yield from lines
        size += len(rest)
        if size <= MAX_ROW_BYTES:
            pieces += [rest] if rest else []
        elif size - len(rest) <= MAX_ROW_BYTES:
            pieces = []
    if size:
        yield None if size > MAX_ROW_BYTES else b"".join(pieces)


def _numbered(chunks: Iterator[bytes]) -> Iterator[tuple[int, bytes]]:
    number = 1
    for chunk in chunks:
        for line in chunk.splitlines(keepends=True):
            yield number, line
            number += line.endswith((b"\n", b"\r"))


class _Feed(io.RawIOBase):
    """Gives the parser a piece at a time, so that `line` is about where the parser is."""

    def __init__(self, pieces: Iterator[tuple[int, bytes]], check: Check) -> None:
        self._pieces = pieces
        self._current = io.BytesIO()
        self._check = check
        self.line = 1
        self.pieces_since_triple = 0

    def read(self, size: int = -1) -> bytes:
        if data := self._current.read(size):
            return data
        self._check()
        # The parser rescans an unfinished literal after every read, so reads grow while it lasts.
        taken = list(itertools.islice(self._pieces, 1 + self.pieces_since_triple // 16))
        if taken:
            self.line = taken[-1][0]
            self.pieces_since_triple += len(taken)
        self._current = io.BytesIO(b"".join(piece for _, piece in taken))
        return self._current.read(size)
