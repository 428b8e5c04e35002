"""The HTTP listener. aiohttp runs each request in a task of its own, so this needs none from the server."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from gridrisk_daemon.service import TransportTraits
from gridrisk_daemon.transports.http.access import Guard
from gridrisk_daemon.transports.http.routes import NAME, application
from gridrisk_daemon.transports.protocol import OpenTransport, ServedGrids, Transport
from gridrisk_engine.errors import InputError
from gridrisk_shared.config.schema import Config

_SHUTDOWN_TIMEOUT_S = 2.0


def http_transport(config: Config) -> Transport:
    """Return the transport of events, results, questions, probes and metrics, which is always on."""
    http = config.http
    guard = Guard(http)

    @asynccontextmanager
    async def opened(grids: ServedGrids) -> AsyncIterator[OpenTransport]:
        """Listen, and yield the address."""
        if http.ca_file and not http.cert_file:
            raise InputError("http.ca_file: client certificates need TLS, so give a cert_file too")
        tls = http.context(is_server=True) if http.cert_file else None
        app = application(grids, guard)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=_SHUTDOWN_TIMEOUT_S)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, http.host, http.port, ssl_context=tls).start()
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
                message = f"cannot listen on {http.host} port {http.port}: {cause}; try --port"
                raise InputError(message) from error
            host, port = runner.addresses[0][:2]
            if ":" in host:
                host = f"[{host}]"
            scheme = "https" if tls else "http"
            yield OpenTransport(url=f"{scheme}://{host}:{port}")
        finally:
            await runner.cleanup()

    return Transport(TransportTraits(NAME), opened)
