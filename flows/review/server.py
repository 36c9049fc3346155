"""The review's page, served on loopback to the one browser that has its address."""

import json
import logging
import secrets
import threading
from contextlib import nullcontext
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any

from datasets_catalog.base.errors import TacetError, UsageError

from .page import Page

log = logging.getLogger(__name__)

_HOST = "127.0.0.1"
_MOST_BODY_BYTES = 4096
_FILES = {
    "": ("page.html", "text/html"),
    "page.css": ("page.css", "text/css"),
    "page.js": ("page.js", "text/javascript"),
}
_QUICK_ROUTES = ("state", "answer", "skip", "undo")
_SLOW_ROUTES = ("excerpt", "estimate", "report")  # these must not hold up an answer
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; media-src data:; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class ReviewServer(ThreadingHTTPServer):
    """Serves a review's page under a secret path, which other pages in the browser cannot know."""

    def __init__(self, page: Page, port: int = 0) -> None:
        try:
            super().__init__((_HOST, port), _Handler)
        except OSError as error:
            raise UsageError(f"Cannot serve on port {port}: {error.strerror}.") from error
        self.page, self.secret, self.lock = page, secrets.token_urlsafe(24), threading.Lock()

    @property
    def url(self) -> str:
        """The address to open in a browser."""
        return f"http://{_HOST}:{self.server_port}/{self.secret}/"


class _Handler(BaseHTTPRequestHandler):
    """Answers GET with the page's files, and POST with the method of `Page` that it names."""

    server: ReviewServer
    timeout = 30

    def log_message(self, format: str, *args: Any) -> None:
        """Log no request, since its path holds the secret."""

    def _route(self) -> str | None:
        """Give the path after the secret, or refuse a request from elsewhere and give None."""
        secret, slash, route = self.path.removeprefix("/").partition("/")
        host = self.headers.get("Host", "")
        if (
            slash
            and secrets.compare_digest(secret.encode(), self.server.secret.encode())
            # The port may differ, through an SSH tunnel.
            and host.partition(":")[0] in (_HOST, "localhost")
            and self.headers.get("Origin", f"http://{host}") == f"http://{host}"
        ):
            return route
        self._refuse(HTTPStatus.FORBIDDEN, "Open the address that `tacet review` printed.")
        return None

    def do_GET(self) -> None:
        """Send the page's HTML, style sheet or script."""
        if (route := self._route()) is None:
            return
        if route not in _FILES:
            return self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")
        name, media_type = _FILES[route]
        content = (files(__package__) / "templates" / name).read_bytes()
        self._send(HTTPStatus.OK, media_type, content)

    def do_POST(self) -> None:
        """Call one method of the page with the request's JSON, and send its result."""
        if (route := self._route()) is None:
            return
        if route not in (*_QUICK_ROUTES, *_SLOW_ROUTES):
            return self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")
        try:
            arguments = self._body()
            with self.server.lock if route in _QUICK_ROUTES else nullcontext():
                result = getattr(self.server.page, route)(**arguments)
        except (UsageError, TypeError, ValueError) as error:
            return self._refuse(HTTPStatus.BAD_REQUEST, str(error))
        except Exception as error:  # a user's model may raise anything
            log.warning("%s", error, exc_info=not isinstance(error, TacetError | OSError))
            return self._refuse(HTTPStatus.INTERNAL_SERVER_ERROR, str(error))
        self._send(HTTPStatus.OK, "application/json", json.dumps(result).encode())

    def _body(self) -> Any:
        """Read the request's JSON, and refuse one that is too long."""
        n_bytes = int(self.headers.get("Content-Length", 0))
        if not 0 <= n_bytes <= _MOST_BODY_BYTES:
            raise UsageError("The request is too long.")
        return json.loads(self.rfile.read(n_bytes) or "{}")

    def _refuse(self, status: HTTPStatus, why: str) -> None:
        """Reply with an error status and one sentence."""
        self._send(status, "text/plain", why.encode(errors="replace"))

    def _send(self, status: HTTPStatus, media_type: str, content: bytes) -> None:
        """Write a whole reply, unless the browser has gone."""
        headers = {"Content-Type": f"{media_type}; charset=utf-8", "Content-Length": len(content)}
        try:
            self.send_response(status)
            for name, value in (headers | _HEADERS).items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(content)
        except ConnectionError:
            log.debug("The page was closed before its reply.")
