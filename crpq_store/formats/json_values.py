"""Yields the records of JSON Lines or of a JSON array without holding the file in memory."""

from __future__ import annotations

import codecs
import io
import json
import re
from collections.abc import Iterator
from typing import Any

from crpq_store.errors import DataError
from crpq_store.formats.sink import MAX_ROW_BYTES, TOO_LONG, Sink

ONE_EDGE_EACH = (
    "each line, or each item of an array, must be one edge (`jq .edges` extracts a list)"
)

# Numbers stay as they were written. An object becomes a tuple of pairs, which keeps repeated keys.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, object_pairs_hook=tuple)
_GAP = re.compile(r"(?:[\s\x1e\ufeff]+|(?://|#).*)*+")
# Python's decoder counts lines from the start of the text on each error, so the text is kept short.
_WINDOW_BYTES = 1 << 15
# A literal or escape that the window cuts in two is reported at most this far from the cut.
_LONGEST_TOKEN = 16

Record = tuple[Any, int]


def records(chunks: Iterator[bytes], sink: Sink) -> Iterator[Record]:
    """Each record with its line. Bytes that are not UTF-8 appear as lone surrogates."""
    text = _Window(chunks, sink)
    while opening := text.advance():
        if opening == "[" and text.following() in ("{", "[", "]", ""):
            yield from _items(text, sink)
            continue
        line = text.line
        try:
            value = text.value()
        except DataError as error:
            # A line that was cut short is noticed on the next, but is the one at fault.
            sink.reject(error.cause, line if text.is_one_line() else error.line or line)
            text.skip_line()
        else:
            yield value, line
            if text.advance() == ",":
                text.step()


def _items(text: _Window, sink: Sink) -> Iterator[Record]:
    text.step()
    while (opening := text.advance()) not in ("]", ""):
        line = text.line
        try:
            value = text.value()
        except DataError as error:
            raise sink.error(error.cause, error.line) from None
        yield value, line
        if (opening := text.advance()) == ",":
            text.step()
        elif opening not in ("]", ""):
            raise sink.error("not valid JSON: expected `,` or `]` after an item", text.line)
    if not opening:
        raise sink.error("the file ends before the array does; it may be truncated", text.line)
    text.step()


def _pieces(chunks: Iterator[bytes]) -> Iterator[str]:
    # No JSON string holds a bare line break, so every kind can become a line feed.
    utf8 = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    decoder = io.IncrementalNewlineDecoder(utf8, translate=True)
    for chunk in chunks:
        for start in range(0, len(chunk), _WINDOW_BYTES):
            yield decoder.decode(chunk[start : start + _WINDOW_BYTES])
    yield decoder.decode(b"", final=True)


class _Window:
    """A stretch of the text, and a place in it."""

    def __init__(self, chunks: Iterator[bytes], sink: Sink) -> None:
        self._pieces = _pieces(chunks)
        self._sink = sink
        self._text = ""
        self._at = 0
        self._counted = 0
        self._line = 1

    @property
    def line(self) -> int:
        self._count_lines()
        return self._line

    def step(self) -> None:
        self._at += 1

    def advance(self) -> str:
        """Move past blanks and comments, and give the character there, or "" at the end."""
        while (end := self._past_gap(self._at)) == len(self._text):
            self._at = max(self._at, self._text.rfind("\n") + 1)
            if not self._extend_gap():
                return ""
        self._at = end
        return self._text[end]

    def following(self) -> str:
        """What `advance` would give after a `step`."""
        while (end := self._past_gap(self._at + 1)) == len(self._text):
            if not self._extend_gap():
                return ""
        return self._text[end]

    def is_one_line(self) -> bool:
        """Whether the record here has more than its opening bracket on its first line."""
        return not re.match(r"[\[{]\s*\n", self._text[self._at : self._at + 80])

    def skip_line(self) -> None:
        while (end := self._text.find("\n", self._at)) < 0:
            self._at = len(self._text)
            if not self._extend():
                return
        self._at = end

    def value(self) -> Any:
        """Move past the value here. Raises `DataError`, without moving, if there is none."""
        while True:
            try:
                value, self._at = _DECODER.raw_decode(self._text, self._at)
            except RecursionError:
                raise DataError("the JSON is nested too deeply", line=self.line) from None
            except json.JSONDecodeError as error:
                self._extend_or_raise(error)
            else:
                return value

    def _extend_or_raise(self, error: json.JSONDecodeError) -> None:
        left = len(self._text) - error.pos
        cut = error.msg.startswith("Unterminated") or not left
        line = self.line + self._text.count("\n", self._at, error.pos)
        if cut or left < _LONGEST_TOKEN:
            if len(self._text) - self._at > MAX_ROW_BYTES:
                cause = f"{TOO_LONG}, or a record longer than 20 MiB; {ONE_EDGE_EACH}"
                raise DataError(cause, line=self.line) from None
            if self._extend():
                return
        if cut or (error.msg.startswith("Invalid \\u") and left < 6):
            raise DataError("the file ends inside a record; it may be truncated", line=line)
        near = self._text[self._at : error.pos + 10][-40:].strip()
        what = error.msg[0].lower() + error.msg[1:].removesuffix(" at")
        raise DataError(f"not valid JSON: {what}, near {near!r}", line=line) from None

    def _count_lines(self) -> None:
        self._line += self._text.count("\n", self._counted, self._at)
        self._counted = self._at

    def _past_gap(self, at: int) -> int:
        gap = _GAP.match(self._text, at)
        end = gap.end() if gap else at
        # Half of a `//` is not yet known to be a comment.
        return end + 1 if end + 1 == len(self._text) and self._text[end] == "/" else end

    def _extend_gap(self) -> bool:
        if len(self._text) - self._at > MAX_ROW_BYTES:
            raise self._sink.error("this line is longer than the limit of 20 MiB", self.line)
        return self._extend()

    def _extend(self) -> bool:
        """Drop what has been read, and about double the rest. False at the end of the file."""
        self._sink.check()
        self._count_lines()
        parts = [self._text[self._at :]]
        wanted = min(len(parts[0]), MAX_ROW_BYTES - len(parts[0]))
        for piece in self._pieces:
            parts.append(piece)
            wanted -= len(piece)
            if wanted < 0:
                break
        self._text, self._at, self._counted = "".join(parts), 0, 0
        return len(parts) > 1
