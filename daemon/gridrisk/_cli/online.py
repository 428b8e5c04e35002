"""The commands that run, feed or audit a daemon. Each loads what it needs when it runs, so all start fast."""

import itertools
import logging
import math
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gridrisk._cli.first_run import compiling_shown
from gridrisk._cli.options import AsJson, ConfigFile, DataDir, Port, SettingsFlags, configure
from gridrisk._cli.tables import show_recomputed
from gridrisk._cli.terminal import out, print_json, progress_bar
from gridrisk_adapters.common.text import decode, read_text
from gridrisk_adapters.platform import event_loop
from gridrisk_engine.errors import InputError, raise_faults
from gridrisk_shared.config.loading import Layer, single

_MAX_RESULT_MB = 16


def serve(
    grid: Annotated[Path | None, Argument(metavar="[GRID]", help="Served under its file's stem.")] = None,
    *,
    settings: SettingsFlags,
    port: Port = None,
    data_dir: DataDir = None,
) -> None:
    """Follow grids, and publish their risk and advice."""
    named = Layer("GRID", {"grids": {grid.stem: {"file": grid}}} if grid else {})
    flags = single("--port", "http.port", port), single("--data-dir", "store.data_dir", data_dir)
    chosen = settings.configure(named, *flags)
    if not chosen.grids:
        raise InputError("there is no grid to serve: give a GRID file, or a [grids.NAME] section in --config")
    from gridrisk_daemon import logs, server

    logs.configure_logs(chosen.log.level, chosen.secrets())
    with compiling_shown(server.log_compiling):
        event_loop.run(server.serve(chosen))


def demo(
    port: Port = None,
    no_browser: Annotated[bool, Option("--no-browser", help="Do not open the console.")] = False,
    once: Annotated[bool, Option("--once", help="Stop when the incident is over.")] = False,
) -> None:
    """Run the daemon on RTS-96, and play an incident through it."""
    from gridrisk._demo.incident import run_demo
    from gridrisk_daemon.logs import configure_logs

    configure_logs("warning")
    run_demo(port, lambda text: out.print(text, soft_wrap=True), open_browser=not no_browser, once=once)


def replay(
    events: Annotated[Path, Argument(metavar="EVENTS.jsonl", help="One CloudEvent a line.")],
    to: Annotated[str, Option(metavar="URL", help="http://, mqtt:// or kafka://, then host:port")],
    speed: Annotated[float, Option(metavar="X", help="Times as fast as recorded; 0 for no pauses.")] = 1.0,
    config: ConfigFile = None,
    as_json: AsJson = False,
) -> None:
    """Send a log of events to a daemon or a broker."""
    from gridrisk._cli import replay as log

    if math.isnan(speed) or speed < 0:
        raise InputError("--speed: should be 0 or more")
    chosen = configure(config)
    # Clients log the cause of a refusal, which helps, with a traceback, which does not.
    handler = logging.StreamHandler()
    logging.basicConfig(handlers=[handler])
    handler.format = lambda record: record.getMessage().partition("\n")[0]  # type: ignore[method-assign]
    lines = log.read_log(events, needs_subject=not to.rstrip("/").endswith("/events"))
    with progress_bar("Replaying", len(lines)) as progress:
        progress(0)
        count = itertools.count(1)
        rejections = event_loop.run(log.replay(lines, to, speed, chosen, lambda: progress(next(count))))
    if as_json:
        print_json({"sent": len(lines), "rejected": len(rejections)})
    else:
        out.print(
            f"Sent {len(lines)} events{f', of which {len(rejections)} were rejected' if rejections else ''}."
        )
    raise_faults(rejections)


def recompute(
    result: Annotated[
        str, Argument(metavar="RESULT.json", help="A risk or advice event, or its data; - reads it.")
    ],
    config: ConfigFile = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Work a published result out again from the journal. Exits 1 if the two disagree."""
    from gridrisk._cli import recompute as audit

    folder = configure(config, single("--data-dir", "store.data_dir", data_dir)).store.data_dir
    if result == "-":
        place = "standard input"
        text = decode(sys.stdin.buffer.read(_MAX_RESULT_MB * 2**20), place)
    else:
        place = result
        text = read_text(Path(result), _MAX_RESULT_MB)
    report = audit.recompute(text, place, folder)
    (print_json if as_json else show_recomputed)(report)
    raise Exit(0 if report["agrees"] else 1)


def schemas(folder: Annotated[Path, Argument(metavar="FOLDER", help="Where to write them.")]) -> None:
    """Write the AsyncAPI and OpenAPI documents, and a JSON Schema for each event."""
    from gridrisk_daemon.contracts import write_all

    for path in write_all(folder):
        out.print(str(path), soft_wrap=True)
