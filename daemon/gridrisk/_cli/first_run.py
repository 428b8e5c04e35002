"""The first run of a command or a library call: showing its progress, and helping it compile."""

import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext

from gridrisk_engine.kernels.progress import Compiling, listening

# A kernel or two are compiled before anybody would wonder.
_FIRST_REPORT_S = 2
_REPORT_EVERY_S = 5


def _print(progress: Compiling) -> None:
    from gridrisk._cli.terminal import err

    err.print(f"Compiling for the first run: {progress.ready} of at most {progress.known} kernels are ready.")


@contextmanager
def compiling_shown(show: Callable[[Compiling], None] = _print) -> Iterator[None]:
    """Show the progress every few seconds while this process or a worker compiles, and have it helped."""
    due_s: float | None = None
    is_helped = False

    def listener(progress: Compiling) -> None:
        nonlocal due_s, is_helped
        now_s = time.monotonic()
        due_s = due_s or now_s + _FIRST_REPORT_S
        if now_s < due_s:
            return
        due_s = now_s + _REPORT_EVERY_S
        show(progress)
        if not is_helped:
            is_helped = True
            _start_helper(stack)

    with ExitStack() as stack, listening(listener):
        yield


@contextmanager
def compiling_shown_to_a_person() -> Iterator[None]:
    """Do `compiling_shown` in a terminal or a notebook. A program that runs unwatched prints nothing."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    with compiling_shown() if is_watched else nullcontext():
        yield


def _start_helper(stack: ExitStack) -> None:
    """Start a process that compiles on another core, until it is done or the stack closes."""
    from gridrisk_engine.kernels.threads import core_count

    if core_count() > 1:
        # -P keeps the working folder out of the import path. A failure here only leaves more to compile.
        command, unused = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
        helper = subprocess.Popen(command, stdin=unused, stdout=unused, stderr=unused)
        threading.Thread(target=helper.wait, daemon=True).start()
        stack.callback(helper.kill)


if __name__ == "__main__":
    import gc

    from gridrisk_engine.warmup import compile_ahead
    from gridrisk_shared.child_process import lower_priority

    gc.set_threshold(10_000, 20, 100)
    lower_priority()
    compile_ahead()
