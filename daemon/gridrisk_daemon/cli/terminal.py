"""Results go to standard output; progress and warnings to standard error."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

# No markup: brackets in users' text stay text.
out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True, soft_wrap=True)


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document, allow_nan=False))


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        err.print(f"warning: {warning}", style="yellow")


@contextmanager
def progress_bar(activity: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yields the function that moves the bar. Until its first call the bar says that it is preparing."""
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as bar:
        task = bar.add_task("Preparing (the first run compiles for about 20 s)", total=None)
        yield lambda done: bar.update(task, description=activity, total=total, completed=done)
