"""Checks that XML is well formed, and writes it out again with its entities expanded.

pyoxigraph's own XML reader accepts a truncated file, keeps Windows line ends in literals, takes
only UTF-8 and expands entities without limit. Expat has none of these faults, and fetches nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NoReturn
from xml.parsers import expat

from crpq_store.formats.sink import MAX_ROW_BYTES, TOO_LONG, Sink

_STEP_BYTES = 1 << 16
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\r": "&#13;"}
_IN_TEXT = str.maketrans(_ESCAPES)
_IN_ATTRIBUTE = str.maketrans({**_ESCAPES, "\n": "&#10;", "\t": "&#9;"})


def plain_xml(chunks: Iterator[bytes], sink: Sink) -> Iterator[tuple[int, bytes]]:
    """Tags and text in order, each with the line that it is on in the UTF-8 `chunks`."""
    parser = expat.ParserCreate("utf-8")
    pieces: list[tuple[int, bytes]] = []
    text_bytes = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        spelled = (f' {key}="{text.translate(_IN_ATTRIBUTE)}"' for key, text in attributes.items())
        tag(f"<{name}{''.join(spelled)}>")

    def tag(text: str) -> None:
        nonlocal text_bytes
        text_bytes = 0
        pieces.append((parser.CurrentLineNumber, text.encode()))

    def characters(text: str) -> None:
        nonlocal text_bytes
        text_bytes += len(text)
        if text_bytes > MAX_ROW_BYTES:
            raise sink.error(TOO_LONG, parser.CurrentLineNumber)
        pieces.append((parser.CurrentLineNumber, text.translate(_IN_TEXT).encode()))

    def refuse_entity(*_: object) -> NoReturn:
        cause = "an entity is defined in another file, which is never read; define it in this one"
        raise sink.error(cause, parser.CurrentLineNumber)

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda name: tag(f"</{name}>")
    parser.CharacterDataHandler = characters
    parser.ExternalEntityRefHandler = parser.SkippedEntityHandler = refuse_entity
    fed = 0
    try:
        for chunk in chunks:
            # The declaration must come first, but a blank line above it harms no one.
            data = chunk if fed or not chunk.lstrip().startswith(b"<?xml") else chunk.lstrip()
            for offset in range(0, len(data), _STEP_BYTES):
                step = data[offset : offset + _STEP_BYTES]
                parser.Parse(step)
                fed += len(step)
                if fed - parser.CurrentByteIndex > MAX_ROW_BYTES // 4:
                    raise sink.error(TOO_LONG, parser.CurrentLineNumber)
                yield from pieces
                pieces.clear()
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        what = expat.ErrorString(error.code)
        if what in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN):
            what = "the file ends inside an element; it may be truncated"
        elif what == expat.errors.XML_ERROR_INVALID_TOKEN:
            what = "a stray & or <, or a character that is not in the file's encoding"
        raise sink.error(f"not valid XML: {what}", error.lineno) from None
    yield from pieces
