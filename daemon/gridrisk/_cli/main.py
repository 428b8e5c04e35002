"""The `gridrisk` command."""

import gc
import os
import sys
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from importlib import import_module
from inspect import Signature, signature
from itertools import chain
from typing import Annotated, Any, NamedTuple

import typer

import gridrisk
from gridrisk._cli.first_run import compiling_shown
from gridrisk_engine.errors import GridriskError, InputError

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130


class _Command(NamedTuple):
    """The module that holds a command, as the function of the same name, and its line in the help."""

    module: str
    summary: str


_COMMANDS = {
    "demo": _Command("_cli.online", "Run the daemon on RTS-96, and play an incident through it."),
    "example": _Command("_cli.example", "Write the tutorial's grid, RTS-96, as a PSS/E RAW file."),
    "serve": _Command("_cli.online", "Follow grids, and publish their risk and advice."),
    "replay": _Command("_cli.online", "Send a log of events to a daemon or a broker."),
    "points": _Command("_cli.points", "Write a template of a point map, or check a map."),
    "check": _Command("_cli.check", "Show what was read from a grid file, and the base flows."),
    "assess": _Command("_cli.offline", "Estimate the risk of cascades after some outages."),
    "advise": _Command("_cli.offline", "Find plans and a re-dispatch after some outages."),
    "security": _Command(
        "_cli.offline", "List what each next outage would do, in AC, with its risk and a plan."
    ),
    "ahead": _Command("_studies.ahead_command", "Check the coming hours, and judge planned outages."),
    "simulate": _Command("_studies.commands", "Simulate one cascade, or many for their statistics."),
    "nk": _Command("_studies.commands", "Find the sets of outages that end in a large blackout."),
    "maintain": _Command("_studies.commands", "Choose the elements whose maintenance lowers the risk most."),
    "sweep": _Command("_studies.commands", "Give the risk against load, delay, interval or contingency."),
    "calibrate": _Command("_cli.calibrate", "Fit failure rates to a log of outages."),
    "prepare": _Command("_cli.prepare", "Store advice for a list of contingencies, for the daemon."),
    "recompute": _Command("_cli.online", "Work a published result out again from the journal."),
    "compile": _Command("_cli.compile", "Compile the engine now, so that no later start has to."),
    "schemas": _Command("_cli.online", "Write the AsyncAPI and OpenAPI documents and JSON Schemas."),
}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gridrisk {gridrisk.__version__}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Cascading-outage risk and preventive action. It advises; it never sends a control command."""


def main() -> None:
    """Run the command in `sys.argv`. An error of gridrisk's own becomes a message and an exit status."""
    # The matrices are small, so BLAS threads would only take cores from workers. numpy reads this on import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # numba leaves so many objects that a full collection overruns a short budget. Make them rare.
    gc.set_threshold(10_000, 20, 100)
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    # Only the command that is asked for is imported. The others are there to be listed.
    asked_for = next((argument for argument in sys.argv[1:] if not argument.startswith("-")), None)
    for name, command in _COMMANDS.items():
        function = _with_flags_spread(_load(name, command)) if name == asked_for else lambda: None
        app.command(name, short_help=command.summary)(function)
    try:
        with compiling_shown():
            app(prog_name="gridrisk")
    except GridriskError as error:
        from gridrisk._cli.terminal import err

        err.print(f"error: {error}", style="red")
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED)
    except Exception as error:
        if not _began_with_interrupt(error):
            raise
        sys.exit(EXIT_INTERRUPTED)
    finally:
        # Python's last collection would walk all of numba's objects, which takes longer than a small command.
        gc.freeze()


def _load(name: str, command: _Command) -> Callable[..., None]:
    """Import a command's function. Imports leave next to no garbage, so nothing is collected meanwhile."""
    gc.disable()
    try:
        function: Callable[..., None] = getattr(import_module(f"gridrisk.{command.module}"), name)
    finally:
        gc.freeze()
        gc.enable()
    return function


def _with_flags_spread(command: Callable[..., None]) -> Callable[..., None]:
    """Return a command as typer takes it: with an argument that is a dataclass replaced by its fields."""
    own = signature(command).parameters
    groups: dict[str, Any] = {
        name: each.annotation for name, each in own.items() if is_dataclass(each.annotation)
    }

    @wraps(command)
    def run(**given: object) -> None:
        for name, group in groups.items():
            given[name] = group(**{flag: given.pop(flag) for flag in signature(group).parameters})
        command(**given)

    parts = [signature(groups[name]).parameters.values() if name in groups else [own[name]] for name in own]
    vars(run)["__signature__"] = Signature([each.replace(kind=each.KEYWORD_ONLY) for each in chain(*parts)])
    return run


def _began_with_interrupt(error: BaseException | None) -> bool:
    """Return whether Ctrl-C caused the error. Within a compiled kernel it comes out as a SystemError."""
    if error is None:
        return False
    return isinstance(error, KeyboardInterrupt) or _began_with_interrupt(error.__cause__ or error.__context__)
