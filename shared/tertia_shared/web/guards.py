"""Who may call, from where, how often and with how much. All of it is checked before a route runs."""

import math
import time
from collections.abc import Callable
from hmac import compare_digest
from typing import Literal
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tertia_shared.transport.loopback import is_loopback
from tertia_shared.web.problems import ProblemError
from tertia_shared.web.settings import WebSettings

Right = Literal["submit", "read"]

BURST_SECONDS = 2
OPEN_PATHS = {"/", "/docs", "/openapi.json", "/healthz", "/readyz"}
OPEN_FOLDER = "/static/"

RESPONSE_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
    (
        b"content-security-policy",
        b"default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
        b"base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    ),
]


def right_needed(method: str, path: str) -> Right | None:
    """Everything needs a right unless it is listed as open, so a new route starts out closed."""
    if method not in ("GET", "HEAD", "OPTIONS"):
        return "submit"
    return None if path in OPEN_PATHS or path.startswith(OPEN_FOLDER) else "read"


class TokenBucket:
    """Limits the rate of calls, and allows a short burst."""

    def __init__(self, per_second: float, now: Callable[[], float] = time.monotonic) -> None:
        self._per_second = per_second
        self._size = self._left = max(1.0, per_second * BURST_SECONDS)
        self._now = now
        self._filled_at = now()

    def take(self) -> float:
        """Zero if the call may go ahead, else the seconds until one may."""
        if not self._per_second:
            return 0
        now = self._now()
        self._left = min(self._size, self._left + (now - self._filled_at) * self._per_second)
        self._filled_at = now
        if self._left < 1:
            return (1 - self._left) / self._per_second
        self._left -= 1
        return 0


class Guards:
    """ASGI middleware."""

    def __init__(self, app: ASGIApp, settings: WebSettings, on_refusal: Callable[[int], None]) -> None:
        self._app = app
        self._settings = settings
        self._on_refusal = on_refusal
        self._tokens = {"submit": settings.submit_token, "read": settings.read_token}
        self._buckets = {right: TokenBucket(settings.rate_per_second) for right in self._tokens}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return

        async def send_hardened(message: Message) -> None:
            if message["type"] == "http.response.start":
                # Without no-cache, a browser may mix the scripts from before and after an upgrade.
                headers = {b"cache-control": b"no-cache"} | dict(message.get("headers", ()))
                message["headers"] = [*headers.items(), *RESPONSE_HEADERS]
                if 400 <= message["status"] < 500:
                    self._on_refusal(message["status"])
            await send(message)

        try:
            self._admit(scope)
        except ProblemError as problem:
            await problem.response()(scope, receive, send_hardened)
            return
        await self._app(scope, self._bounded(receive), send_hardened)

    def _admit(self, scope: Scope) -> None:
        headers = Headers(scope=scope)
        right = right_needed(scope["method"], scope["path"])
        if not self._settings.has_tokens:
            _check_local(headers)
        elif right:
            self._check_token(headers, right)
        # Only admitted callers draw on the rate, so strangers cannot use it up.
        if right and (wait := self._buckets[right].take()):
            raise ProblemError(
                429,
                f"More than {self._settings.rate_per_second:g} calls a second.",
                headers={"Retry-After": str(math.ceil(wait))},
            )
        declared = headers.get("content-length", "")
        if declared.isdecimal():
            self._check_size(int(declared))

    def _check_token(self, headers: Headers, right: Right) -> None:
        scheme, _, given = headers.get("authorization", "").partition(" ")
        held = {
            name
            for name, token in self._tokens.items()
            if token and compare_digest(given.strip().encode(), token.get_secret_value().encode())
        }
        if scheme.lower() != "bearer" or not held:
            raise ProblemError.at(
                401, "Authorization", f"needs a bearer token that may {right}", {"WWW-Authenticate": "Bearer"}
            )
        if right not in held:
            raise ProblemError.at(403, "Authorization", f"this token may not {right}")

    def _check_size(self, size: int) -> None:
        if size > self._settings.max_body_bytes:
            raise ProblemError.at(413, "body", f"is larger than {self._settings.max_body_bytes} bytes")

    def _bounded(self, receive: Receive) -> Receive:
        """A chunked body declares no length, so count it as it comes."""
        size = 0

        async def receive_counted() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            self._check_size(size)
            return message

        return receive_counted


def _check_local(headers: Headers) -> None:
    """Without tokens, these headers are what keeps a web page in the operator's browser out."""
    host = headers.get("host", "")
    try:
        local = is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        local = False
    if not local:
        raise ProblemError.at(403, "Host", "without tokens, this API answers only as localhost or 127.0.0.1")
    origin = headers.get("origin")
    foreign = origin is not None and origin.partition("://")[2].lower() != host.lower()
    # Another site's image or frame comes with no Origin, and could still make the pool work out an offer.
    embedded = (
        headers.get("sec-fetch-site", "").endswith("-site") and headers.get("sec-fetch-dest") != "document"
    )
    if foreign or embedded:
        raise ProblemError.at(403, "Origin", "without tokens, this API answers only its own pages")
