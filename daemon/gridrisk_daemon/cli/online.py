"""The commands that run or feed a daemon: serve, demo and replay."""

import asyncio
import itertools
import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridrisk_daemon import server
from gridrisk_daemon.cli.options import AsJson, ConfigFile, DataDir, Port, configure
from gridrisk_daemon.cli.terminal import out, print_json, progress_bar
from gridrisk_daemon.config.loading import Layer, single
from gridrisk_daemon.demo.incident import run_demo
from gridrisk_daemon.logs import configure_logs
from gridrisk_daemon.replay import read_log
from gridrisk_daemon.replay import replay as send_all
from gridrisk_engine.errors import InputError, refuse


def serve(
    grid: Annotated[Path | None, Argument(metavar="[GRID]", help="Served under its file's stem.")] = None,
    config: ConfigFile = None,
    port: Port = None,
    data_dir: DataDir = None,
) -> None:
    """Follow grids, and publish their risk and advice."""
    named = Layer("GRID", {"grids": {grid.stem: {"file": grid}}} if grid else {})
    flags = single("--port", "http.port", port), single("--data-dir", "store.data_dir", data_dir)
    chosen = configure(config, named, *flags)
    if not chosen.grids:
        raise InputError("there is no grid to serve: give a GRID file, or a [grids.NAME] section in --config")
    configure_logs(chosen.log.level)
    asyncio.run(server.serve(chosen))


def demo(
    port: Port = None,
    no_browser: Annotated[bool, Option("--no-browser", help="Do not open the daemon's page.")] = False,
    once: Annotated[bool, Option("--once", help="Stop when the incident is over.")] = False,
) -> None:
    """Run the daemon on RTS-96, and play an incident through it."""
    configure_logs("warning")
    run_demo(port, lambda text: out.print(text, soft_wrap=True), open_browser=not no_browser, once=once)


def replay(
    events: Annotated[Path, Argument(metavar="EVENTS.jsonl", help="One CloudEvent a line.")],
    to: Annotated[str, Option(metavar="URL", help="http://host:port or mqtt://host:port")],
    speed: Annotated[float, Option(metavar="X", help="Times as fast as recorded; 0 for no pauses.")] = 1.0,
    config: ConfigFile = None,
    as_json: AsJson = False,
) -> None:
    """Send a log of events to a daemon or a broker."""
    if math.isnan(speed) or speed < 0:
        raise InputError("--speed: should be 0 or more")
    topic = configure(config).mqtt.events_topic
    lines = read_log(events, needs_subject=not to.rstrip("/").endswith("/events"))
    with progress_bar("Replaying", len(lines)) as progress:
        progress(0)
        count = itertools.count(1)
        rejections = asyncio.run(send_all(lines, to, speed, topic, lambda: progress(next(count))))
    if as_json:
        print_json({"sent": len(lines), "rejected": len(rejections)})
    else:
        out.print(
            f"Sent {len(lines)} events{f', of which {len(rejections)} were rejected' if rejections else ''}."
        )
    refuse(rejections)
