"""Hands each kind of input to its reader."""

from __future__ import annotations

import itertools
import tempfile
from typing import IO, Any

from crpq_store.formats.decoding import utf8_chunks
from crpq_store.formats.delimited import read_delimited
from crpq_store.formats.detect import EXTENSIONS, is_parquet, refuse_foreign, text_format
from crpq_store.formats.json_records import read_json
from crpq_store.formats.networks import read_network
from crpq_store.formats.options import JSON_FORMATS, RDF_FORMATS, Check, Progress, ReadOptions
from crpq_store.formats.rdf import read_rdf
from crpq_store.formats.sink import Loaded, Sink
from crpq_store.formats.source import HEAD_BYTES, Source, open_file, split_extension
from crpq_store.formats.tables import is_frame, is_instance, read_frame, read_parquet


def is_table(value: object) -> bool:
    """Whether `value` is a table or a NetworkX graph. It imports none of their packages."""
    return is_frame(value) or is_instance(value, "networkx", "Graph")


def read_edges(
    source: Any,
    options: ReadOptions,
    *,
    progress: Progress | None = None,
    check: Check = lambda: None,
) -> Loaded:
    """Read all of a path, an open file, a table or a NetworkX graph, or raise `DataError`.

    `check` is called every few milliseconds, and what it or `progress` raises passes through.
    """
    if is_table(source):
        sink = Sink(None, options, check)
        (read_frame if is_frame(source) else read_network)(source, sink, progress)
        return sink.finish()
    with open_file(source) as (file, name):
        sink = Sink(name, options, check)
        _read_file(file, Source(file, name, progress, check), sink)
        return sink.finish()


def _read_file(file: IO[bytes], source: Source, sink: Sink) -> None:
    options = sink.options
    form = options.input_format
    named = EXTENSIONS.get(split_extension(source.name)[0])
    if form == "parquet" or (form is None and is_parquet(source.head)):
        if source.is_whole_file:
            read_parquet(file, sink, source.report_share)
            return
        # Parquet is read from its end, which a pipe or an archive reaches last.
        with tempfile.TemporaryFile() as copy:
            copy.writelines(source.chunks())
            read_parquet(copy, sink, None)
        return
    refuse_foreign(source, options.encoding)
    chunks = utf8_chunks(source, options.encoding, sink.note)
    first = next(chunks, b"")
    chunks = itertools.chain([first], chunks)
    if form is None and options.delimiter is None:
        form = text_format(source.name, first[:HEAD_BYTES])
    if form in JSON_FORMATS:
        read_json(chunks, sink)
    elif form in RDF_FORMATS:
        if options.picks or options.label:
            sink.note("RDF has no columns and needs no label, so those options were not used")
        read_rdf(chunks, form, sink)
    else:
        read_delimited(chunks, form or named, sink)
