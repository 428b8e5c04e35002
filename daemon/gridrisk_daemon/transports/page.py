"""The page at `/`: each grid's latest risk and advice, as plain text that reloads itself."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from html import escape

from gridrisk_daemon.live.service import Service
from gridrisk_daemon.wording import figure, risk_line

_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><meta http-equiv="refresh" content="2">
<meta name="color-scheme" content="light dark"><title>gridrisk</title>
<body style="font: 1.1rem/1.5 system-ui; max-width: 50rem; margin: 2rem auto">"""


def front_page(services: Iterable[Service]) -> str:
    parts = [f"<{tag}>{escape(text)}</{tag}>" for service in services for tag, text in _describe(service)]
    return "\n".join([_HEAD, *parts, f"<p><small>As of {datetime.now(UTC):%H:%M:%S} UTC</small></p>"])


def _describe(service: Service) -> Iterator[tuple[str, str]]:
    yield "h1", service.name
    for cause in service.publisher.unready():
        yield "h2", f"NOT READY: {cause}"
    if risk := service.board.latest.get("risk"):
        yield "h2", f"{'STALE. ' * risk.data['stale']}Risk: {risk_line(risk.data)}"
        yield "p", f"Out of service: {', '.join(risk.data['outages']) or 'nothing'}."
        yield "p", f"Lost at once: {figure(risk.data['immediate']['loss_mw'])} MW."
        yield from (("p", f"Warning: {warning}.") for warning in risk.data["warnings"])
    if (advice := service.board.latest.get("advice")) and not advice.data["stale"]:
        yield "h2", "Advice"
        yield "p", advice.data["summary"]
        for action in advice.data["suggested"]["actions"]:
            move = f"{action['from_mw']:,.1f} MW to {action['to_mw']:,.1f} MW"
            yield "div", f"{action['element']} ({action['label']}): {move}"
