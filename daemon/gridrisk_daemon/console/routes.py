"""The page's files, which hold no data and so need no token, and the data that only the page asks for.

Each request runs in its own task. Diagrams, frames and past states are worked out by workers of low priority.
"""

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path

import structlog
from aiohttp import web

from gridrisk_adapters.events.inbound import validated
from gridrisk_adapters.events.outbound import Trace, to_json
from gridrisk_adapters.events.questions import Replay, body_object, decode_body
from gridrisk_daemon.console import incidents
from gridrisk_daemon.console.acknowledgement import Acknowledgement, SeenAlarm
from gridrisk_daemon.console.replay import JournalReplay
from gridrisk_daemon.console.substations import SubstationLayouts
from gridrisk_daemon.service import GridService
from gridrisk_engine.errors import InputError

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
# A saved report holds its diagram as a data: image.
_CONTENT_POLICY = "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'"
_HEADERS = {
    "Content-Security-Policy": _CONTENT_POLICY,
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_NUMBER = "[0-9]{1,18}"

ServiceOf = Callable[[web.Request], GridService]


def console_routes(service_of: ServiceOf) -> list[web.RouteDef]:
    """Return the console's routes. `service_of` checks a request's right to read, and finds its grid."""
    routes = _ConsoleRoutes(service_of)
    grid = "/console/{grid:[^/]+}"
    return [
        web.get("/", routes.file),
        web.get("/console/{name}", routes.file),
        web.get(f"{grid}/diagram", routes.diagram),
        web.get(f"{grid}/substation", routes.substation),
        web.post(f"{grid}/frames", routes.frames),
        web.get(f"{grid}/history", routes.history),
        web.get(f"{grid}/acknowledgement", routes.acknowledgement),
        web.post(f"{grid}/acknowledgement", routes.acknowledge),
        web.get(f"{grid}/incidents", routes.incidents),
        web.get(f"{grid}/incidents/{{part:{_NUMBER}}}", routes.report),
        web.get(f"{grid}/incidents/{{part:{_NUMBER}}}/{{entry:{_NUMBER}}}/again", routes.past_state),
    ]


class _ConsoleRoutes:
    def __init__(self, service_of: ServiceOf) -> None:
        self._service_of = service_of
        # The files are read now, so that an upgrade under a running daemon cannot mix two releases.
        self._files = {
            path.name: (path.read_text("utf-8"), _TYPES[path.suffix])
            for path in Path(__file__).with_name("page").iterdir()
            if path.suffix in _TYPES
        }
        self._acknowledgement_of = cache(Acknowledgement)
        self._replay_of = cache(JournalReplay)
        self._layouts = SubstationLayouts()

    async def file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        text, content_type = self._files[name]
        return web.Response(text=text, content_type=content_type, headers=_HEADERS)

    async def diagram(self, request: web.Request) -> web.Response:
        return _compressed(await self._service_of(request).what_if.diagram())

    async def substation(self, request: web.Request) -> web.Response:
        layout = await self._layouts.of(self._service_of(request), request.query.get("name", ""))
        return web.json_response(text=layout)

    async def frames(self, request: web.Request) -> web.Response:
        what_if = self._service_of(request).what_if
        return web.json_response(text=await what_if.frames(decode_body(Replay, await request.read())))

    async def history(self, request: web.Request) -> web.Response:
        service = self._service_of(request)
        try:
            since_s = float(request.query.get("since", 0))
        except ValueError as error:
            raise InputError("since: should be a number of seconds") from error
        points, marks = service.bus.history.since(since_s)
        chart = {"points": points, "marks": marks, "horizon_min": service.horizon_min}
        return web.json_response(chart, dumps=to_json)

    async def acknowledgement(self, request: web.Request) -> web.Response:
        acknowledgement = self._acknowledgement_of(self._service_of(request).bus)
        return web.json_response({"time_s": acknowledgement.time_s})

    async def acknowledge(self, request: web.Request) -> web.Response:
        service = self._service_of(request)
        seen = validated(SeenAlarm, body_object(await request.read()), ())
        if not self._acknowledgement_of(service.bus).give(seen):
            raise web.HTTPConflict(reason="the alarm has changed since it was shown")
        log = structlog.get_logger()
        log.info("alarm acknowledged", grid=service.name, alarm=seen.level, client=request.remote)
        service.record.note("acknowledged", level=seen.level, client=request.remote)
        return await self.acknowledgement(request)

    async def incidents(self, request: web.Request) -> web.Response:
        service = self._service_of(request)
        before = request.query.get("before")
        if before is not None and not re.fullmatch(_NUMBER, before):
            raise InputError("before: should be the number of a part")
        only_alarms = "alarms" in request.query
        listed = await incidents.listed(service, int(before) if before else None, only_alarms=only_alarms)
        return web.json_response(listed, dumps=to_json)

    async def report(self, request: web.Request) -> web.Response:
        report = await incidents.report(self._service_of(request), int(request.match_info["part"]))
        return _compressed(to_json(report))

    async def past_state(self, request: web.Request) -> web.Response:
        service = self._service_of(request)
        report = await incidents.report(service, int(request.match_info["part"]))
        for entry in report["entries"]:
            if (entry["number"], entry["kind"]) == (int(request.match_info["entry"]), "risk"):
                return _compressed(await self._replay_of(service).state(Trace(**entry["result"]["trace"])))
        raise InputError("the record holds no such state")


def _compressed(document: str) -> web.Response:
    """Return JSON with a large grid's names, which shrinks to a tenth. aiohttp compresses it in a thread."""
    response = web.json_response(text=document)
    response.enable_compression()
    return response
