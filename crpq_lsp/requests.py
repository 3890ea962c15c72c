"""The requests on a query file. Each handler calls one feature and converts its answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from lsprotocol import types
from pygls.exceptions import JsonRpcException

from crpq_lsp.commands import CANCEL, Commands
from crpq_lsp.convert import LEGEND
from crpq_lsp.features import completion, fixes, hints, navigation, outline
from crpq_lsp.session import Document, Session
from crpq_store.errors import LimitError, QueryError
from crpq_store.syntax.diagnostics import Edit
from crpq_store.syntax.formatter import format_text

Params = TypeVar("Params")
Handler = Callable[[Document, Params], object]


def register_requests(session: Session, commands: Commands) -> None:
    def on(method: str, handler: Handler[Any], options: object = None) -> None:
        def answer(params: Any) -> object:
            document = session.query_file(params.text_document.uri)
            return handler(document, params) if document else None

        session.server.feature(method, options)(answer)

    on(
        types.TEXT_DOCUMENT_COMPLETION,
        lambda document, params: _complete(session, document, params),
        types.CompletionOptions(trigger_characters=['"', "<", ":", "$", "/", "|", "^", "("]),
    )
    on(
        types.TEXT_DOCUMENT_CODE_ACTION,
        lambda document, params: _code_actions(commands, document, params),
    )
    on(types.TEXT_DOCUMENT_CODE_LENS, lambda document, _: _lenses(commands, document))
    on(types.TEXT_DOCUMENT_DOCUMENT_SYMBOL, lambda document, _: _symbols(session, document))
    on(
        types.TEXT_DOCUMENT_SEMANTIC_TOKENS_FULL,
        lambda document, _: document.convert.colours(outline.colours(document.analysis)),
        types.SemanticTokensLegend(LEGEND, []),
    )
    on(types.TEXT_DOCUMENT_INLAY_HINT, _hints)
    on(types.TEXT_DOCUMENT_DEFINITION, _definition)
    on(types.TEXT_DOCUMENT_REFERENCES, _references)
    on(types.TEXT_DOCUMENT_DOCUMENT_HIGHLIGHT, _highlights)
    on(types.TEXT_DOCUMENT_PREPARE_RENAME, _prepare_rename)
    on(types.TEXT_DOCUMENT_RENAME, _rename)
    on(types.TEXT_DOCUMENT_FORMATTING, lambda document, _: _format(document))


def _complete(
    session: Session, document: Document, params: types.CompletionParams
) -> types.CompletionList:
    offset = document.convert.offset(params.position)
    snippets = session.supports("text_document.completion.completion_item.snippet_support")
    found = completion.completions(document.analysis, offset, session.vocabulary(document))
    items = [
        document.convert.completion(rank, item)
        for rank, item in enumerate(found)
        if snippets or item.kind != "snippet"
    ]
    # Names are chosen by what is typed so far, so the editor must ask again.
    return types.CompletionList(is_incomplete=True, items=items)


def _code_actions(
    commands: Commands, document: Document, params: types.CodeActionParams
) -> list[types.CodeAction]:
    convert, analysis = document.convert, document.analysis
    start, end = convert.offset(params.range.start), convert.offset(params.range.end)
    found = fixes.quick_fixes(analysis, document.diagnostics, start, end)
    only = params.context.only
    wanted = not only or types.CodeActionKind.QuickFix in only
    actions = [convert.quick_fix(fix) for fix in found] if wanted else []
    if only:
        return actions
    # For editors without lenses.
    here = {
        rule.name
        for section, rule in analysis.rules()
        if section.offset + rule.span.start <= end and start <= section.offset + rule.span.end
    }
    for _, name, command in commands.offered(document):
        if name in here:
            actions.append(types.CodeAction(f"{command.title} {name}", command=command))
    if commands.busy:
        actions.append(types.CodeAction("Cancel queries", command=types.Command("Cancel", CANCEL)))
    return actions


def _lenses(commands: Commands, document: Document) -> list[types.CodeLens]:
    offered = commands.offered(document)
    return [types.CodeLens(document.convert.span(head), command) for head, _, command in offered]


def _symbols(session: Session, document: Document) -> list[object]:
    nested = session.supports("text_document.document_symbol.hierarchical_document_symbol_support")
    convert = document.convert.symbol if nested else document.convert.flat_symbol
    return [convert(symbol) for symbol in outline.symbols(document.analysis)]


def _hints(document: Document, params: types.InlayHintParams) -> list[types.InlayHint]:
    convert = document.convert
    start, end = convert.offset(params.range.start), convert.offset(params.range.end)
    return [convert.hint(hint) for hint in hints.hints(document.analysis, start, end)]


def _definition(document: Document, params: types.DefinitionParams) -> types.Location | None:
    found = navigation.definition(document.analysis, document.convert.offset(params.position))
    return document.convert.location(found.start, found.end) if found else None


def _references(document: Document, params: types.ReferenceParams) -> list[types.Location]:
    offset = document.convert.offset(params.position)
    _, mentions = navigation.mentions_at(document.analysis, offset)
    if not params.context.include_declaration:
        declaration = navigation.definition(document.analysis, offset)
        mentions = [each for each in mentions if each != declaration]
    return [document.convert.location(each.start, each.end) for each in mentions]


def _highlights(
    document: Document, params: types.DocumentHighlightParams
) -> list[types.DocumentHighlight]:
    convert = document.convert
    _, mentions = navigation.mentions_at(document.analysis, convert.offset(params.position))
    return [types.DocumentHighlight(convert.range(each.start, each.end)) for each in mentions]


def _prepare_rename(document: Document, params: types.PrepareRenameParams) -> types.Range | None:
    found = navigation.renamable(document.analysis, document.convert.offset(params.position))
    return document.convert.range(found.start, found.end) if found else None


def _rename(document: Document, params: types.RenameParams) -> types.WorkspaceEdit:
    offset = document.convert.offset(params.position)
    try:
        edits = navigation.rename(document.analysis, offset, params.new_name)
    except navigation.RenameError as error:
        raise JsonRpcException(str(error), types.LSPErrorCodes.RequestFailed.value) from None
    return document.convert.changes(edits)


def _format(document: Document) -> list[types.TextEdit] | None:
    text = document.source.text
    try:
        formatted = format_text(text)
    except (QueryError, LimitError):
        return None  # The diagnostics say why.
    return [document.convert.edit(Edit(0, len(text), formatted))] if formatted != text else []
