"""The review's page, served on loopback to the one browser that has its address."""

import json
import logging
import os
import secrets
import signal
import sys
import threading
import webbrowser
from contextlib import nullcontext, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any

from datasets_catalog.base.errors import TacetError, UsageError

from .page import Page

log = logging.getLogger(__name__)

_HOST = "127.0.0.1"
_MOST_BODY_BYTES = 4096
_FILES = {"page.html": "text/html", "page.css": "text/css", "page.js": "text/javascript"}
_QUICK_ROUTES = ("state", "answer", "skip", "undo")
_SLOW_ROUTES = ("excerpt", "estimate", "report")  # these must not hold up an answer
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; media-src data:; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def serve(page: Page, port: int) -> None:
    """Serve the review's page, and open it in a browser, until the user presses Ctrl+C."""
    with ReviewServer(page, port) as server:
        print(f"The page is at {server.url}", flush=True)
        log.info("Each answer is saved at once. Press Ctrl+C here when you are done.")
        # With no display, `webbrowser` would start a text browser, which plays nothing.
        if sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & set(os.environ):
            threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            server.serve_forever()
        server.lock.acquire()  # an answer that is being saved is saved whole


class ReviewServer(ThreadingHTTPServer):
    """Serves a review's page under a secret path, which other pages in the browser cannot know."""

    def __init__(self, page: Page, port: int = 0) -> None:
        """Listen on a loopback port, or on any free one for 0, and draw the secret path."""
        try:
            super().__init__((_HOST, port), _Handler)
        except OSError as error:
            raise UsageError(f"Cannot serve on port {port}: {error.strerror}.") from error
        self.page, self.secret, self.lock = page, secrets.token_urlsafe(24), threading.Lock()
        self.url = f"http://{_HOST}:{self.server_port}/{self.secret}/"


class _Handler(BaseHTTPRequestHandler):
    """Answers GET with the page's files, and POST with the method of `Page` that it names."""

    server: ReviewServer
    timeout = 30

    def log_message(self, format: str, *args: Any) -> None:
        """Log no request, since its path holds the secret."""

    def do_GET(self) -> None:
        """Send the reply to a request, or the sentence of the error that it has raised."""
        try:
            status, media_type, text = self._reply()
        except (UsageError, TypeError, ValueError) as error:
            status, media_type, text = HTTPStatus.BAD_REQUEST, "text/plain", str(error)
        except Exception as error:  # a user's model may raise anything
            log.warning("%s", error, exc_info=not isinstance(error, TacetError | OSError))
            status, media_type, text = HTTPStatus.INTERNAL_SERVER_ERROR, "text/plain", str(error)
        with suppress(ConnectionError):  # the page was closed
            self.send_response(status)
            for header in (_HEADERS | {"Content-Type": f"{media_type}; charset=utf-8"}).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(text.encode(errors="replace"))

    do_POST = do_GET

    def _reply(self) -> tuple[HTTPStatus, str, str]:
        """Carry out a request if it is the page's own, and give its status, media type and text."""
        secret, slash, route = self.path.removeprefix("/").partition("/")
        host, n_bytes = self.headers.get("Host", ""), int(self.headers.get("Content-Length", 0))
        if not (
            slash
            and secrets.compare_digest(secret.encode(), self.server.secret.encode())
            and host.partition(":")[0] in (_HOST, "localhost")  # an SSH tunnel has another port
            and self.headers.get("Origin", f"http://{host}") == f"http://{host}"
        ):
            return HTTPStatus.FORBIDDEN, "text/plain", "Open the address that tacet review printed."
        if self.command == "GET" and (name := route or "page.html") in _FILES:
            file = files(__package__) / "templates" / name
            return HTTPStatus.OK, _FILES[name], file.read_text("utf-8")
        if self.command == "GET" or route not in (*_QUICK_ROUTES, *_SLOW_ROUTES):
            return HTTPStatus.NOT_FOUND, "text/plain", "There is no such page."
        if not 0 <= n_bytes <= _MOST_BODY_BYTES:
            raise UsageError("The request is too long.")
        arguments = json.loads(self.rfile.read(n_bytes) or "{}")
        with self.server.lock if route in _QUICK_ROUTES else nullcontext():
            result = getattr(self.server.page, route)(**arguments)
        return HTTPStatus.OK, "application/json", json.dumps(result)
