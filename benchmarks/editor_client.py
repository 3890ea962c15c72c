"""A bare editor: talks JSON to a real `crpq-lsp` process. The benchmark and the tests use it."""

from __future__ import annotations

import json
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from itertools import count
from typing import Any

Message = dict[str, Any]

_PATIENCE_SECONDS = 60


class Editor:
    def __init__(self, *arguments: str, **initialize: Any) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-c", "from crpq_lsp.server import main; main()", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        self.unread: list[Message] = []
        self._incoming: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._numbers = count(1)
        threading.Thread(target=self._listen, daemon=True).start()
        answer = self.request("initialize", **{"capabilities": {}, **initialize})
        self.capabilities = answer["capabilities"]
        self.notify("initialized")

    def send(self, **message: Any) -> None:
        assert self.process.stdin
        body = json.dumps({"jsonrpc": "2.0", **message}).encode()
        self.process.stdin.write(b"Content-Length: %d\r\n\r\n%s" % (len(body), body))
        self.process.stdin.flush()

    def notify(self, method: str, **params: Any) -> None:
        self.send(method=method, params=params)

    def ask(self, method: str, **params: Any) -> int:
        """Send a request, and return its number without waiting."""
        number = next(self._numbers)
        self.send(id=number, method=method, params=params or None)
        return number

    def response(self, number: int) -> Message:
        return self.wait(lambda message: message.get("id") == number and "method" not in message)

    def request(self, method: str, **params: Any) -> Any:
        response = self.response(self.ask(method, **params))
        if "error" in response:
            raise RuntimeError(response["error"]["message"])
        return response["result"]

    def wait(self, wanted: Callable[[Message], bool]) -> Message:
        """Take the first message that is wanted. The others stay in `unread`."""
        for message in self.unread:
            if wanted(message):
                self.unread.remove(message)
                return message
        while (received := self._incoming.get(timeout=_PATIENCE_SECONDS)) is not None:
            if wanted(received):
                return received
            self.unread.append(received)
        raise EOFError("the server has ended")

    def open(self, uri: str, text: str, language: str = "crpq") -> list[Message]:
        """Open a document, and return its diagnostics."""
        version = next(self._numbers)
        item = {"uri": uri, "languageId": language, "version": version, "text": text}
        self.notify("textDocument/didOpen", textDocument=item)
        return self.diagnostics(uri, version)

    def change(self, uri: str, text: str) -> list[Message]:
        version = next(self._numbers)
        item = {"uri": uri, "version": version}
        self.notify("textDocument/didChange", textDocument=item, contentChanges=[{"text": text}])
        return self.diagnostics(uri, version)

    def diagnostics(self, uri: str, version: int | None = None) -> list[Message]:
        """The next ones published for a document."""
        found: list[Message] = self.wait(
            lambda message: (
                message.get("method") == "textDocument/publishDiagnostics"
                and message["params"]["uri"] == uri
                and version in (None, message["params"].get("version"))
            )
        )["params"]["diagnostics"]
        return found

    def close(self) -> int:
        """Shut the server down, and return its exit status."""
        with self.process:
            try:
                self.request("shutdown")
                self.send(method="exit")
                return self.process.wait(_PATIENCE_SECONDS)
            finally:
                self.process.kill()

    def _listen(self) -> None:
        stream, length = self.process.stdout, 0
        assert stream
        while not stream.closed and (line := stream.readline()):
            if line.startswith(b"Content-Length:"):
                length = int(line.partition(b":")[2])
            elif line == b"\r\n":
                self._incoming.put(json.loads(stream.read(length)))
        self._incoming.put(None)
