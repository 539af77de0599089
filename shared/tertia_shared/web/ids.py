"""Users' ids in URLs. An id may hold any printable character, a slash too."""

from typing import Annotated
from urllib.parse import quote, unquote

from fastapi import Path
from pydantic import AfterValidator
from starlette.types import ASGIApp, Receive, Scope, Send

PathId = Annotated[str, Path(), AfterValidator(lambda segment: unquote(segment))]


def path_segment(name: str) -> str:
    # Clients resolve the segments "." and ".." before they send them.
    return name.replace(".", "%2E") if name in (".", "..") else quote(name, safe="")


class KeepEncodedSlashes:
    """ASGI middleware. The server decodes %2F before routing; this leaves that to `PathId`."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if b"%" in (raw := scope.get("raw_path") or b""):
            segments = (unquote(segment) for segment in raw.partition(b"?")[0].split(b"/"))
            scope["path"] = "/".join(part.replace("%", "%25").replace("/", "%2F") for part in segments)
        await self._app(scope, receive, send)
