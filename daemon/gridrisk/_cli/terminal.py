"""All printing. Results go to standard output, and progress and warnings to standard error."""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.text import Text

_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class _Terminal(Console):
    """A console that escapes control characters, and characters that its encoding lacks, in users' names."""

    def render_str(self, text: str, **options: Any) -> Text:
        text = _CONTROL_CHARACTER.sub(lambda code: repr(code[0])[1:-1], text)
        printable = text.encode(self.encoding, errors="backslashreplace").decode(self.encoding)
        return super().render_str(printable, **options)

    def on_broken_pipe(self) -> None:
        """Go on silently when a reader such as `head` has left, since files are still to be written."""
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())
        self.quiet = True


# Markup is off, so that brackets in users' text stay text.
out = _Terminal(markup=False, highlight=False, emoji=False)
err = _Terminal(markup=False, highlight=False, emoji=False, stderr=True, soft_wrap=True)


def print_json(document: dict[str, Any]) -> None:
    """Print a document as one line of JSON."""
    try:
        print(json.dumps(document, allow_nan=False), flush=True)
    except BrokenPipeError:
        out.on_broken_pipe()


def warn(warnings: Iterable[str]) -> None:
    """Print each warning on standard error."""
    for warning in warnings:
        err.print(f"warning: {warning}", style="yellow")


@contextmanager
def progress_bar(activity: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show a progress bar, and yield the function that sets how much of `total` is done.

    Until the first call of that function, the bar says that the command is preparing.
    """
    # A command that shows no bar starts sooner without this import.
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as bar:
        task = bar.add_task("Preparing", total=None)
        yield lambda done: bar.update(task, description=activity, total=total, completed=done)
