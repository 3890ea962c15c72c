"""The server's state: open documents, settings and graphs, and the diagnostics that follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lsprotocol import types
from pygls.capabilities import get_capability  # type: ignore[attr-defined]
from pygls.lsp.server import LanguageServer
from pygls.uris import to_fs_path

from crpq_lsp.convert import Converter
from crpq_lsp.graphs import Graphs
from crpq_lsp.settings import Settings
from crpq_store.errors import DataError
from crpq_store.lint.analysis import Analysis
from crpq_store.lint.source import PYTHON_SUFFIXES, Source
from crpq_store.lint.vocabulary import Vocabulary
from crpq_store.syntax.diagnostics import Diagnostic, Lines


@dataclass(slots=True)
class Document:
    """One version of an open file. `graph` is its graph's path, or why that is refused."""

    uri: str
    version: int
    source: Source
    convert: Converter
    graph: Path | str | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)

    @property
    def analysis(self) -> Analysis:
        """Of a query file, which has one region."""
        return self.source.regions[0].analysis


class Session:
    def __init__(self, server: LanguageServer) -> None:
        self.server = server
        self.settings = Settings()
        self.documents: dict[str, Document] = {}
        self.graphs = Graphs(self._graph_changed)

    def supports(self, capability: str) -> Any:
        """What the editor said of a capability, or None."""
        return get_capability(self.server.client_capabilities, capability)

    def tell(self, message: str, kind: types.MessageType = types.MessageType.Info) -> None:
        # Some editors turn `[text](target)` in a message into a link, which may run a command.
        self.server.window_show_message(types.ShowMessageParams(kind, message.replace("](", "] (")))

    def configure(self, sent: object) -> None:
        before = self.settings
        self.settings, complaints = before.updated(sent)
        for complaint in complaints:
            self.tell(complaint, types.MessageType.Warning)
        if self.settings != before and self.documents:
            self._review(*self.documents.values())
            if self.supports("workspace.code_lens.refresh_support"):
                self.server.workspace_code_lens_refresh(None)

    def open(self, item: types.TextDocumentItem) -> None:
        python = item.language_id == "python" or item.uri.lower().endswith(PYTHON_SUFFIXES)
        self._put(item.uri, item.version, Source(item.text, python=python))

    def change(
        self, uri: str, version: int, changes: Sequence[types.TextDocumentContentChangeEvent]
    ) -> None:
        """Whole texts are asked for. If a range comes anyway, pygls takes it for the whole."""
        if document := self.documents.get(uri):
            earlier = document.source
            text = earlier.text
            for change in changes:
                start, end = 0, len(text)
                if isinstance(change, types.TextDocumentContentChangePartial):
                    convert = self._converter(uri, Lines(text))
                    start, end = map(convert.offset, (change.range.start, change.range.end))
                text = text[:start] + change.text + text[end:]
            self._put(uri, version, Source(text, python=earlier.python, earlier=earlier))

    def close(self, uri: str) -> None:
        self.documents.pop(uri, None)
        self._review()
        self.server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, []))

    def query_file(self, uri: str) -> Document | None:
        """An open document, unless it is Python, which gets only diagnostics and hover."""
        document = self.documents.get(uri)
        return document if document and not document.source.python else None

    def vocabulary(self, document: Document) -> Vocabulary | None:
        state = self._graph_state(document)
        return state if isinstance(state, Vocabulary) else None

    def _converter(self, uri: str, lines: Lines) -> Converter:
        encoding = self.server.workspace.position_encoding or "utf-16"
        return Converter(uri, lines, getattr(encoding, "value", encoding))

    def _put(self, uri: str, version: int, source: Source) -> None:
        self.documents[uri] = Document(uri, version, source, self._converter(uri, source.lines))
        self._review(self.documents[uri])

    def _review(self, *changed: Document) -> None:
        """Find these documents' graphs, watch just those in use, and publish."""
        for document in changed:
            document.graph = self._graph_path(document)
        named = (document.graph for document in self.documents.values())
        self.graphs.keep_only({path for path in named if isinstance(path, Path)})
        for document in changed:
            self._publish(document)

    def _graph_path(self, document: Document) -> Path | str | None:
        """A comment's path starts at its file; the setting's at the file's workspace folder."""
        workspace = self.server.workspace
        file = _local_path(document.uri)
        roots = [
            root for uri in (*workspace.folders, workspace.root_uri) if (root := _local_path(uri))
        ]
        holding = [root for root in roots if file and file.is_relative_to(root)]
        root = max(holding, key=lambda path: len(path.parts), default=roots[0] if roots else None)
        folder = file.parent if file else root or Path.cwd()
        try:
            return document.source.graph_path(folder, self.settings.graph, root or folder)
        except DataError as error:
            return str(error)

    def _graph_state(self, document: Document) -> Vocabulary | str | None:
        graph = document.graph
        return self.graphs.watched[graph].state if isinstance(graph, Path) else graph

    def _graph_changed(self, path: Path) -> None:
        for document in self.documents.values():
            if document.graph == path:
                self._publish(document)

    def _publish(self, document: Document) -> None:
        document.diagnostics = document.source.diagnostics(
            self._graph_state(document), plans=self.settings.plan_diagnostics
        )
        diagnostics = [document.convert.diagnostic(each) for each in document.diagnostics]
        self.server.text_document_publish_diagnostics(
            types.PublishDiagnosticsParams(document.uri, diagnostics, document.version)
        )


def _local_path(uri: str | None) -> Path | None:
    path = to_fs_path(uri) if uri and uri.startswith("file:") else None
    return Path(path) if path else None
