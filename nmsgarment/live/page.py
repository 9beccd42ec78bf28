"""The page that shows a session as it runs, served on loopback only."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from nmsgarment.errors import InputError

_LOOPBACK = "127.0.0.1"
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; connect-src 'self'; img-src data:"


@dataclass
class Page:
    """The page's address, and the state of the session that it shows next."""

    url: str
    state: dict[str, Any]


@contextmanager
def served(port: int) -> Iterator[Page]:
    """Serve the page while this context lasts. Port 0 takes a free one."""
    page = Page("", {})
    html = Path(__file__).with_name("page.html").read_bytes()

    class Handler(BaseHTTPRequestHandler):
        """Answers with the page at /, and with the session's state at /state."""

        def do_GET(self) -> None:
            """Answer one request, if it is for this machine."""
            # A site that points its own name at this machine must not read someone's EMG.
            if self.headers.get("Host", "").partition(":")[0] not in (_LOOPBACK, "localhost"):
                return self.send_error(HTTPStatus.FORBIDDEN)
            if self.path not in ("/", "/state"):
                return self.send_error(HTTPStatus.NOT_FOUND)
            if self.path == "/":
                body, kind = html, "text/html"
            else:
                body, kind = json.dumps(page.state).encode(), "application/json"
            with suppress(ConnectionError):
                self.send_response(HTTPStatus.OK)
                self.send_header("Content-Type", f"{kind}; charset=utf-8")
                self.send_header("Cache-Control", "no-store")
                self.send_header("Content-Security-Policy", _POLICY)
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            """Log nothing, since ten requests a second would bury the session's notes."""

    try:
        server = ThreadingHTTPServer((_LOOPBACK, port), Handler)
    except OSError as error:
        raise InputError(
            f"the page cannot be served on port {port} ({error.strerror})", "Choose another --port."
        ) from error
    with server:
        page.url = f"http://{_LOOPBACK}:{server.server_port}/"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield page
        finally:
            server.shutdown()
