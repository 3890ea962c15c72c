"""The `crpq-lsp` command: the life cycle, and what query files and Python files both get."""

from __future__ import annotations

import gc
import sys
from importlib.metadata import version
from typing import Any

import click
from lsprotocol import types
from pygls.lsp.server import LanguageServer
from pygls.protocol import LanguageServerProtocol, lsp_method

from crpq_lsp.commands import ACTIONS, CANCEL, Commands
from crpq_lsp.features.hover import hover
from crpq_lsp.requests import register_requests
from crpq_lsp.session import Session

_TOO_EARLY = types.ResponseError(types.ErrorCodes.ServerNotInitialized.value, "initialize first")
_TOO_LATE = types.ResponseError(types.ErrorCodes.InvalidRequest.value, "the server is shut down")


class _Protocol(LanguageServerProtocol):
    def handle_message(self, message: Any) -> None:
        """LSP has errors for requests that come too early or too late. pygls sends neither."""
        method = getattr(message, "method", None)
        early = self._workspace is None and method != types.INITIALIZE
        if method in (None, types.EXIT) or not (early or self._shutdown):
            super().handle_message(message)
        elif hasattr(message, "id"):
            self._send_response(message.id, error=_TOO_EARLY if early else _TOO_LATE)

    @lsp_method(types.WORKSPACE_EXECUTE_COMMAND)
    async def lsp_workspace__execute_command(  # type: ignore[override]
        self, params: types.ExecuteCommandParams
    ) -> str | None:
        """pygls runs a command in a task of its own, which `$/cancelRequest` does not reach."""
        assert isinstance(self._server, Server)
        return await self._server.commands.execute(params.command, params.arguments or [])


class Server(LanguageServer):
    """With `embedded`, it claims only diagnostics and hover."""

    def __init__(self, *, embedded: bool = False) -> None:
        super().__init__(
            "crpq-lsp",
            version("crpq-store"),
            # pygls's incremental sync corrupts text that holds U+2028 or a form feed.
            text_document_sync_kind=types.TextDocumentSyncKind.Full,
            protocol_cls=_Protocol,
        )
        self.session = Session(self)
        self.commands = Commands(self.session)
        self.asked_to_stop = False
        _register_life_cycle(self)
        if not embedded:
            register_requests(self.session, self.commands)
            for name in (*ACTIONS, CANCEL):
                self.command(name)(lambda: None)  # Only to list it; `_Protocol` runs it.


def _register_life_cycle(server: Server) -> None:
    session = server.session

    @server.feature(types.INITIALIZE)
    def initialize(params: types.InitializeParams) -> None:
        session.configure(params.initialization_options)

    @server.feature(types.WORKSPACE_DID_CHANGE_CONFIGURATION)
    def configure(params: types.DidChangeConfigurationParams) -> None:
        session.configure(params.settings)

    @server.feature(types.TEXT_DOCUMENT_DID_OPEN)
    def did_open(params: types.DidOpenTextDocumentParams) -> None:
        session.open(params.text_document)

    @server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
    def did_change(params: types.DidChangeTextDocumentParams) -> None:
        item = params.text_document
        session.change(item.uri, item.version, params.content_changes)

    @server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
    def did_close(params: types.DidCloseTextDocumentParams) -> None:
        session.close(params.text_document.uri)

    @server.feature(types.TEXT_DOCUMENT_HOVER)
    def on_hover(params: types.HoverParams) -> types.Hover | None:
        return _hover(session, params)

    @server.feature(types.SHUTDOWN)
    def shutdown(params: None) -> None:
        server.asked_to_stop = True
        session.graphs.keep_only(set())
        server.commands.close()  # Some editors kill the process as soon as this is answered.


def _hover(session: Session, params: types.HoverParams) -> types.Hover | None:
    document = session.documents.get(params.text_document.uri)
    if document is None:
        return None
    offset = document.convert.offset(params.position)
    formats = session.supports("text_document.hover.content_format")
    plain = formats and types.MarkupKind.Markdown not in formats
    kind = types.MarkupKind.PlainText if plain else types.MarkupKind.Markdown
    for region in document.source.regions:
        inside = region.offset_of(offset)
        if inside is not None and (
            found := hover(region.analysis, inside, session.vocabulary(document))
        ):
            span, text = found
            place = document.convert.span(region.place(span.start, span.end))
            return types.Hover(types.MarkupContent(kind, text), place)
    return None


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--stdio", is_flag=True, help="Use standard input and output, as is always done.")
@click.option(
    "--embedded",
    is_flag=True,
    help="Claim only diagnostics and hover, to sit beside Python's own language server.",
)
@click.version_option(package_name="crpq-store", message="%(package)s %(version)s")
def main(stdio: bool, embedded: bool) -> None:
    """The language server for .crpq files, and for queries in Python strings.

    An editor starts it, and talks to it on standard input and output.
    """
    server = Server(embedded=embedded)
    # The protocol's thousands of classes would otherwise be walked in the middle of an edit.
    gc.freeze()
    # A full collection walks every cached tree and plan, which costs several edits. Make it rare.
    gc.set_threshold(10_000)
    try:
        server.start_io()
    finally:
        server.commands.close()
    sys.exit(0 if server.asked_to_stop else 1)
