"""Who may use which HTTP route. Nothing here waits, and the tokens are read once, at the start."""

import hmac
from typing import Literal
from urllib.parse import urlsplit

from aiohttp import web

from gridrisk_shared.config.transports import Http, is_loopback

Right = Literal["read", "write"]


class Refusal(Exception):
    """A request that is not served. It carries the JSON response that says why."""

    def __init__(self, status: int, cause: str, headers: dict[str, str] | None = None) -> None:
        self.response = web.json_response({"error": cause}, status=status, headers=headers)


class Guard:
    """The check of a request's origin and bearer token."""

    def __init__(self, http: Http) -> None:
        self._tokens: dict[Right, str | None] = {"read": http.token("read"), "write": http.token("write")}
        self._is_local = is_loopback(http.host)

    def admit(self, request: web.Request, right: Right) -> None:
        """Raise `Refusal` unless the request has this right.

        The origin and host are checked even on loopback, because a web page can reach loopback through a
        browser, directly or by pointing its own name here.
        """
        try:
            origin = urlsplit(request.headers.get("Origin", f"//{request.host}")).netloc
            is_named_locally = is_loopback(request.url.host or "")
        except ValueError as error:
            raise Refusal(403, "the Host or Origin header is malformed") from error
        if origin != request.host:
            raise Refusal(403, "requests from web pages of another origin are refused")
        if self._tokens[right] is None:
            if not self._is_local:
                raise Refusal(403, f"this daemon has no http.{right}_token, so it lets nobody {right}")
            if not is_named_locally:
                raise Refusal(403, "the Host header must name a loopback address")
            return
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        rights = [
            own
            for own, token in self._tokens.items()
            if token and hmac.compare_digest(token.encode(), given.strip().encode(errors="replace"))
        ]
        if scheme.lower() != "bearer" or not rights:
            cause = f"this needs the {right} token, as Authorization: Bearer TOKEN"
            raise Refusal(401, cause, {"WWW-Authenticate": "Bearer"})
        if right not in rights:
            raise Refusal(403, f"this token has no right to {right}")
