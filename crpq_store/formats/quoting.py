"""Writes a field so that the splitter, and any spreadsheet, reads it back as it is."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable


@functools.cache
def _unsafe(delimiter: str) -> Callable[[str], re.Match[str] | None]:
    # Other CSV readers want a quote inside a field doubled; readers of TSV often split at tabs.
    anywhere = re.escape(delimiter) + ("" if delimiter == "\t" else '"')
    return re.compile(rf'[\r\n{anywhere}]|\A(?:["# \t\ufeff]|\Z)|[ \t]\Z').search


def quote_field(text: str, delimiter: str) -> str:
    """`text`, quoted if it could be taken for a comment, a quoted field, padding or two fields."""
    if _unsafe(delimiter)(text):
        return '"' + text.replace('"', '""') + '"'
    return text
