"""The HTTP routes.

Each request runs in its own task. One that posts events waits until they are on disk, a what-if waits for
its worker, and a stream lasts until its reader leaves. The others answer from memory.
"""

import asyncio
import math
from contextlib import suppress

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.events.framing import MAX_EVENT_BYTES, TOO_LARGE, Refused, http_attributes
from gridrisk_adapters.events.outbound import DATA, Kind, StatusData, to_json
from gridrisk_adapters.events.questions import Question, body_object, decode_body
from gridrisk_adapters.storage.database import StoreError
from gridrisk_daemon.console.routes import console_routes
from gridrisk_daemon.ingest.throttle import Allowance
from gridrisk_daemon.ingest.waiting import Arrival, MessageOutcome
from gridrisk_daemon.scheduling.query_queue import TooBusy
from gridrisk_daemon.service import GridService
from gridrisk_daemon.taken_up.follower import NotOnOffer
from gridrisk_daemon.transports.http.access import Guard, Refusal, Right
from gridrisk_daemon.transports.protocol import ServedGrids
from gridrisk_engine.errors import GridriskError, InputError, quoted
from gridrisk_engine.plans.requests import plan_request
from gridrisk_shared.wording import last_line

NAME = "http"
MAX_STREAMS = 200
_SLOWEST_READER_S = 30
_LARGEST_SWITCHING_BYTES = 4096
_KINDS: dict[str, Kind] = {kind: kind for kind in DATA if kind != "rejected"}
_UNCACHED = {"Cache-Control": "no-store"}


def application(grids: ServedGrids, guard: Guard) -> web.Application:
    """Return the web application with every route, the console's too."""
    routes = _Routes(grids, guard)
    grid = "/v1/grids/{grid:[^/]+}"
    app = web.Application(middlewares=[_errors_as_json], client_max_size=MAX_EVENT_BYTES + 1)
    app.add_routes(
        [
            *console_routes(routes.readable),
            web.get("/v1/grids", routes.grids),
            web.get("/healthz", routes.health),
            web.get("/readyz", routes.readiness),
            web.get("/metrics", routes.metrics),
            web.post(f"{grid}/events", routes.events),
            web.post(f"{grid}/what-if", routes.what_if),
            web.post(f"{grid}/plan", routes.take_up),
            web.delete(f"{grid}/plan", routes.put_down),
            web.get(f"{grid}/stream", routes.stream, allow_head=False),
            web.get(f"{grid}/{{kind:{'|'.join(_KINDS)}}}", routes.latest),
        ]
    )
    return app


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refusal as refusal:
        return refusal.response
    except InputError as error:
        return Refusal(400, str(error)).response
    except TooBusy as error:
        return Refusal(429, str(error)).response
    except GridriskError as error:
        return Refusal(503, last_line(str(error))).response
    except web.HTTPClientError as error:
        return Refusal(error.status, error.reason).response


class _Routes:
    def __init__(self, grids: ServedGrids, guard: Guard) -> None:
        self._services = grids.services
        self._failed = grids.failed
        self._metrics = grids.metrics
        self._guard = guard
        self._streams = 0

    async def events(self, request: web.Request) -> web.Response:
        service = self._served_here(request, "write")
        attributes = http_attributes(request.raw_headers)
        try:
            if (request.content_length or 0) > MAX_EVENT_BYTES:
                raise web.HTTPRequestEntityTooLarge(MAX_EVENT_BYTES, request.content_length or 0)
            payload = await request.read()
        except web.HTTPRequestEntityTooLarge as error:
            service.intake.reject(Refused(TOO_LARGE), NAME)
            raise Refusal(413, TOO_LARGE) from error
        arrival = Arrival(Message(payload, attributes), NAME)
        allowance = _allowance_of(arrival, service)
        if wait_s := service.throttle.wait_s(allowance):
            service.metrics.count_event(NAME, "throttled")
            raise Refusal(429, "events come faster than the limit", {"Retry-After": str(math.ceil(wait_s))})
        service.throttle.charge(allowance, 1, len(payload))
        try:
            (outcome,) = await service.intake.take([arrival])
        except StoreError as error:
            raise Refusal(503, str(error), {"Retry-After": "1"}) from error
        # How many events a batch holds is known only now.
        service.throttle.charge(allowance, max(len(outcome.events) - 1, 0), 0)
        return _acknowledgement(outcome, service.store.applier.version)

    async def what_if(self, request: web.Request) -> web.Response:
        service = self._served_here(request, "read")
        question = decode_body(Question, await request.read())
        return web.json_response(await service.what_if.answer(question), dumps=to_json)

    async def take_up(self, request: web.Request) -> web.Response:
        service = self._served_here(request, "read")
        plan = plan_request(body_object(await request.read()))
        try:
            return web.json_response(await service.plan.take_up(plan, request.remote), dumps=to_json)
        except NotOnOffer as error:
            raise Refusal(409, str(error)) from error

    async def put_down(self, request: web.Request) -> web.Response:
        await self._served_here(request, "read").plan.put_down(request.remote)
        return web.json_response({})

    async def latest(self, request: web.Request) -> web.Response:
        kind = _KINDS[request.match_info["kind"]]
        publication = self.readable(request).bus.latest.get(kind)
        if publication is None:
            raise Refusal(404, f"no {kind} has been published yet")
        return web.json_response(publication.data, headers=_UNCACHED, dumps=to_json)

    async def stream(self, request: web.Request) -> web.StreamResponse:
        bus = self.readable(request).bus
        if self._streams >= MAX_STREAMS:
            raise Refusal(429, f"{MAX_STREAMS} streams are open already")
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"} | _UNCACHED)
        self._streams += 1
        try:
            with bus.listen() as queue, suppress(ConnectionError, TimeoutError):
                await response.prepare(request)
                while True:
                    publication = await queue.get()
                    message = f"event: gridrisk.{publication.data.kind}\ndata: {publication.text}\n\n"
                    async with asyncio.timeout(_SLOWEST_READER_S):
                        await response.write(message.encode())
                    if publication.is_last:
                        break
        finally:
            self._streams -= 1
        return response

    async def grids(self, request: web.Request) -> web.Response:
        self._guard.admit(request, "read")
        statuses = {name: service.bus.latest["status"].data for name, service in self._services.items()}
        for name, cause in self._failed.items():
            statuses[name] = StatusData(status="offline", cause=cause)
        grids = [{"name": name, **vars(status)} for name, status in statuses.items()]
        return web.json_response({"grids": grids}, headers=_UNCACHED)

    async def health(self, _: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def readiness(self, request: web.Request) -> web.Response:
        """Answer a readiness probe. It needs no token, but without one it learns no cause."""
        causes = {
            name: reasons
            for name, service in self._services.items()
            if (reasons := service.health.reasons_not_ready())
        }
        causes |= {name: [cause] for name, cause in self._failed.items()}
        answer: dict[str, object] = {"ready": not causes}
        with suppress(Refusal):
            self._guard.admit(request, "read")
            answer["causes"] = causes
        return web.json_response(answer, status=503 if causes else 200)

    async def metrics(self, request: web.Request) -> web.Response:
        self._guard.admit(request, "read")
        body = generate_latest(self._metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    def readable(self, request: web.Request) -> GridService:
        """Return the grid that a request names, if its sender may read it."""
        return self._service(request, "read")

    def _served_here(self, request: web.Request, right: Right) -> GridService:
        service = self._service(request, right)
        shared_log = service.store.shared_log
        if shared_log and service.health.role == "standby":
            raise Refusal(421, f"another daemon of the {shared_log.title} group serves this grid")
        return service

    def _service(self, request: web.Request, right: Right) -> GridService:
        self._guard.admit(request, right)
        name = request.match_info["grid"]
        if name in self._failed:
            raise Refusal(503, self._failed[name])
        if name not in self._services:
            served = ", ".join(self._services)
            raise Refusal(404, f"there is no grid {quoted(name)}; this daemon serves {served}")
        return self._services[name]


def _allowance_of(arrival: Arrival, service: GridService) -> Allowance:
    """Return what a message counts against. It is read here only if it is small, and would be refused."""
    payload, attributes = arrival.message
    if len(payload) < _LARGEST_SWITCHING_BYTES:
        if attributes.get("type") == "gridrisk.outage" or b'"gridrisk.outage"' in payload:
            return "outages"
        if service.throttle.wait_s("measurements"):
            parts, _ = service.intake.split(arrival)
            if not all(part.measurements for part in parts):
                return "others"
    return "measurements"


def _acknowledgement(outcome: MessageOutcome, version: int) -> web.Response:
    answers = [{"error": str(e)} if isinstance(e, Refused) else e._asdict() for e in outcome.events]
    errors = [f"event {number}: {e}" for number, e in enumerate(outcome.events, 1) if isinstance(e, Refused)]
    status = 400 if errors else 202
    if not outcome.is_batch:
        return web.json_response(answers[0], status=status)
    batch = {"state_version": version, "events": answers}
    if errors:
        batch["error"] = errors[0]
    return web.json_response(batch, status=status)
