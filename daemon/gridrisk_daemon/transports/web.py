"""The HTTP routes."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from gridrisk_adapters.events.inbound import MAX_EVENT_BYTES
from gridrisk_adapters.events.outbound import Kind
from gridrisk_adapters.events.questions import decode_question
from gridrisk_adapters.store import StoreError
from gridrisk_daemon.config.schema import is_loopback
from gridrisk_daemon.live.service import Service
from gridrisk_daemon.live.what_if import TooBusy
from gridrisk_daemon.metrics import Metrics
from gridrisk_daemon.transports.page import front_page
from gridrisk_daemon.wording import last_line
from gridrisk_engine.errors import GridriskError, InputError, quoted

_KEEPALIVE_S = 15
_KINDS: dict[str, Kind] = {"risk": "risk", "advice": "advice", "status": "status"}


class _Refusal(Exception):
    def __init__(self, status: int, cause: str) -> None:
        self.response = web.json_response({"error": cause}, status=status)


def application(services: Mapping[str, Service], metrics: Metrics) -> web.Application:
    routes, grid = _Routes(services, metrics), "/v1/grids/{grid:[^/]+}"
    app = web.Application(middlewares=[_explain, _same_origin], client_max_size=MAX_EVENT_BYTES + 1)
    app.add_routes(
        [
            web.get("/", routes.front),
            web.get("/healthz", routes.health),
            web.get("/readyz", routes.readiness),
            web.get("/metrics", routes.metrics),
            web.post(f"{grid}/events", routes.events),
            web.post(f"{grid}/what-if", routes.what_if),
            web.get(f"{grid}/stream", routes.stream, allow_head=False),
            web.get(f"{grid}/{{kind:{'|'.join(_KINDS)}}}", routes.latest),
        ]
    )
    return app


@web.middleware
async def _explain(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except _Refusal as refusal:
        return refusal.response
    except web.HTTPClientError as error:
        return web.json_response({"error": error.reason}, status=error.status)


@web.middleware
async def _same_origin(request: web.Request, handler: Handler) -> web.StreamResponse:
    """A web page can reach loopback through the user's browser, directly or by pointing its own name here."""
    try:
        local = is_loopback(request.url.host or "")
    except ValueError:
        local = False
    if not local:
        raise _Refusal(403, "the Host header must name a loopback address")
    if request.headers.get("Origin", f"http://{request.host}") != f"http://{request.host}":
        raise _Refusal(403, "requests from web pages of another origin are refused")
    return await handler(request)


class _Routes:
    def __init__(self, services: Mapping[str, Service], metrics: Metrics) -> None:
        self._services, self._metrics = services, metrics

    async def front(self, _: web.Request) -> web.Response:
        return web.Response(text=front_page(self._services.values()), content_type="text/html")

    async def health(self, _: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def readiness(self, _: web.Request) -> web.Response:
        causes = {name: why for name, service in self._services.items() if (why := service.unready())}
        return web.json_response({"ready": not causes, "causes": causes}, status=503 if causes else 200)

    async def metrics(self, _: web.Request) -> web.Response:
        body = generate_latest(self._metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def events(self, request: web.Request) -> web.Response:
        intake = self._service(request).intake
        try:
            receipt = await intake.take(await request.read(), "http")
        except web.HTTPRequestEntityTooLarge as error:
            cause = f"the event is larger than the limit of {MAX_EVENT_BYTES:,} bytes"
            intake.reject(cause, "http")
            raise _Refusal(413, cause) from error
        except InputError as error:
            raise _Refusal(400, str(error)) from error
        except StoreError as error:
            raise _Refusal(503, str(error)) from error
        return web.json_response(receipt._asdict(), status=202)

    async def what_if(self, request: web.Request) -> web.Response:
        what_if = self._service(request).what_if
        try:
            return web.json_response(await what_if.answer(decode_question(await request.read())))
        except GridriskError as error:
            status = 400 if isinstance(error, InputError) else 429 if isinstance(error, TooBusy) else 503
            raise _Refusal(status, last_line(str(error)) if status == 503 else str(error)) from error

    async def latest(self, request: web.Request) -> web.Response:
        kind = _KINDS[request.match_info["kind"]]
        news = self._service(request).board.latest.get(kind)
        if news is None:
            raise _Refusal(404, f"no {kind} has been published yet")
        return web.json_response(news.data, headers={"Cache-Control": "no-store"})

    async def stream(self, request: web.Request) -> web.StreamResponse:
        board = self._service(request).board
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "Cache-Control": "no-store"}
        )
        with board.listen() as queue, suppress(ConnectionError):
            await response.prepare(request)
            data: dict[str, Any] = {}
            while data.get("status") != "offline":
                try:
                    kind, data, text = await asyncio.wait_for(queue.get(), _KEEPALIVE_S)
                    await response.write(f"event: gridrisk.{kind}\ndata: {text}\n\n".encode())
                except TimeoutError:
                    await response.write(b": still here\n\n")
        return response

    def _service(self, request: web.Request) -> Service:
        name = request.match_info["grid"]
        if name not in self._services:
            raise _Refusal(
                404, f"there is no grid {quoted(name)}; this daemon serves {', '.join(self._services)}"
            )
        return self._services[name]
