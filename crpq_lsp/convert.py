"""Offsets and the features' answers, to and from the protocol's positions and types."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable

from lsprotocol import types

from crpq_lsp.features import completion, outline
from crpq_lsp.features.fixes import QuickFix
from crpq_lsp.features.hints import Hint
from crpq_store.syntax.diagnostics import Diagnostic, Edit, Lines, Span

LEGEND = list(outline.COLOURS.values())

_CODECS = {"utf-8": ("utf-8", 1), "utf-16": ("utf-16-le", 2), "utf-32": ("utf-32-le", 4)}
_SEVERITIES = {
    "error": types.DiagnosticSeverity.Error,
    "warning": types.DiagnosticSeverity.Warning,
    "information": types.DiagnosticSeverity.Information,
}
_COMPLETION_KINDS = {
    "variable": types.CompletionItemKind.Variable,
    "parameter": types.CompletionItemKind.Variable,
    "prefix": types.CompletionItemKind.Module,
    "label": types.CompletionItemKind.Property,
    "vertex": types.CompletionItemKind.Value,
    "snippet": types.CompletionItemKind.Snippet,
}
_SYMBOL_KINDS = {"rule": types.SymbolKind.Function, "prefix": types.SymbolKind.Namespace}


class Converter:
    """For one version of one document. pygls's own breaks lines at U+2028, as editors do not."""

    def __init__(self, uri: str, lines: Lines, encoding: str) -> None:
        self._uri = uri
        self._lines = lines
        self._codec, self._unit = _CODECS[encoding]

    def offset(self, position: types.Position) -> int:
        """A position past the end of its line, or inside a character, moves back."""
        lines = self._lines
        if position.line >= len(lines.starts):
            return len(lines.text)
        start, end = lines.starts[position.line], lines.end_of(position.line + 1)
        counts = range(1, min(end - start, position.character) + 1)
        return start + bisect_right(
            counts, position.character, key=lambda count: self._units(start, start + count)
        )

    def position(self, offset: int) -> types.Position:
        line = bisect_right(self._lines.starts, offset) - 1
        return types.Position(line, self._units(self._lines.starts[line], offset))

    def range(self, start: int, end: int) -> types.Range:
        return types.Range(self.position(start), self.position(end))

    def span(self, span: Span) -> types.Range:
        return self.range(span.start, span.end)

    def location(self, start: int, end: int) -> types.Location:
        return types.Location(self._uri, self.range(start, end))

    def edit(self, edit: Edit) -> types.TextEdit:
        return types.TextEdit(self.range(edit.start, edit.end), edit.text)

    def changes(self, edits: Iterable[Edit]) -> types.WorkspaceEdit:
        return types.WorkspaceEdit(changes={self._uri: [self.edit(edit) for edit in edits]})

    def diagnostic(self, diagnostic: Diagnostic) -> types.Diagnostic:
        related = [
            types.DiagnosticRelatedInformation(self.location(span.start, span.end), note)
            for span, note in diagnostic.related
        ]
        return types.Diagnostic(
            range=self.span(diagnostic.span),
            message=diagnostic.message,
            severity=_SEVERITIES[diagnostic.severity],
            code=diagnostic.code,
            source="crpq",
            related_information=related or None,
        )

    def hint(self, hint: Hint) -> types.InlayHint:
        position = self.position(hint.offset)
        return types.InlayHint(position, hint.label, tooltip=hint.tooltip, padding_left=True)

    def completion(self, rank: int, item: completion.Completion) -> types.CompletionItem:
        return types.CompletionItem(
            label=item.label,
            kind=_COMPLETION_KINDS[item.kind],
            detail=item.detail,
            sort_text=f"{rank:05}",
            filter_text=item.filter,
            text_edit=self.edit(item.edit),
            insert_text_format=types.InsertTextFormat.Snippet if item.kind == "snippet" else None,
        )

    def quick_fix(self, fix: QuickFix) -> types.CodeAction:
        return types.CodeAction(
            fix.title,
            kind=types.CodeActionKind.QuickFix,
            diagnostics=[self.diagnostic(fix.diagnostic)] if fix.diagnostic else None,
            edit=self.changes([fix.edit]),
        )

    def symbol(self, symbol: outline.Symbol) -> types.DocumentSymbol:
        kind, whole = _SYMBOL_KINDS[symbol.kind], self.span(symbol.span)
        return types.DocumentSymbol(
            symbol.name, kind, whole, self.span(symbol.name_span), detail=symbol.detail
        )

    def flat_symbol(self, symbol: outline.Symbol) -> types.SymbolInformation:
        location = self.location(symbol.span.start, symbol.span.end)
        return types.SymbolInformation(location, symbol.name, _SYMBOL_KINDS[symbol.kind])

    def colours(self, colours: Iterable[tuple[int, int, str]]) -> types.SemanticTokens:
        """Each token is placed relative to the one before it."""
        data: list[int] = []
        starts = self._lines.starts
        last_line = last_start = 0
        for start, end, colour in colours:
            line = bisect_right(starts, start) - 1
            column = self._units(last_start if line == last_line else starts[line], start)
            data += line - last_line, column, self._units(start, end), LEGEND.index(colour), 0
            last_line, last_start = line, start
        return types.SemanticTokens(data)

    def _units(self, start: int, end: int) -> int:
        return len(self._lines.text[start:end].encode(self._codec, "surrogatepass")) // self._unit
