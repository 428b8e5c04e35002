"""A child process that holds one handler object and answers requests with it.

The child runs in parallel with its parent, and answers one request at a time over a pipe. The only thing
that the two share is a flag, with which the parent asks the child to end the present request early.
The setup and the requests are functions that run in the child, so they must be picklable.
The methods of `ChildProcess` block, so the daemon's event loop uses them through its `Worker`.
"""

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Generic, NamedTuple, TypeVar, cast

from gridrisk_engine.errors import GridriskError, InputError
from gridrisk_engine.kernels.progress import Compiling, listening, report

Handler = TypeVar("Handler")
Reply = TypeVar("Reply")

_NICENESS = 10
_BETWEEN_RELEASES_S = 1.0
# Models and searches refer to themselves, and hold many MB in few objects. The collector counts objects.
_BETWEEN_COLLECTIONS_S = 5.0
_WINDOWS_BELOW_NORMAL_PRIORITY = 0x4000
_WINDOWS_OWN_PROCESS = -1


class WorkerLost(GridriskError):
    """The process died or hung. A new one may well succeed."""


class RequestFailed(GridriskError):
    """The engine failed on this input, and would fail again."""


class _Failure(NamedTuple):
    cause: str
    is_bad_input: bool = False


class ChildProcess(Generic[Handler]):
    """A process that builds a handler, and then answers requests."""

    def __init__(self) -> None:
        # Forking would copy the parent's threads, sockets and secrets.
        context = multiprocessing.get_context("spawn")
        self._pipe, child_end = context.Pipe()
        self._interrupt_flag = context.RawValue(ctypes.c_bool, False)
        self._process = context.Process(target=_serve, args=(child_end, self._interrupt_flag), daemon=True)
        self._process.start()
        child_end.close()
        self.pid = self._process.pid

    def set_up(self, setup: Callable[[], Handler]) -> Callable[[], object]:
        """Send the function that builds the handler, and return one that waits until it has."""
        self._send(setup)
        return self._receive

    def submit(self, request: Callable[[Handler], Reply]) -> Callable[[], Reply]:
        """Send a request, and return a function that waits for its reply. Call that before the next request.

        The function raises `InputError` for bad input, `RequestFailed` if the engine failed, and
        `WorkerLost` if the process has ended.
        """
        self._send(request)
        return lambda: cast(Reply, self._receive())

    def set_interrupt(self, is_wanted: bool) -> None:
        """Set or clear the flag that `is_interrupted` reads in the child."""
        self._interrupt_flag.value = is_wanted

    def kill(self) -> None:
        """End the process at once. A child holds nothing that cannot be worked out again."""
        self._process.kill()
        self._process.join()

    def close(self) -> None:
        """Release the pipe, after `kill` and once no thread is reading from it."""
        self._pipe.close()
        self._process.close()

    def _send(self, message: object) -> None:
        try:
            self._pipe.send(message)
        except OSError as error:
            raise WorkerLost(f"worker process {self.pid} ended") from error

    def _receive(self) -> object:
        try:
            while isinstance(reply := self._pipe.recv(), Compiling):
                report(reply)
        except (EOFError, OSError) as error:
            raise WorkerLost(f"worker process {self.pid} ended") from error
        if isinstance(reply, _Failure):
            raise InputError(reply.cause) if reply.is_bad_input else RequestFailed(reply.cause)
        return reply


# A child replaces this with the flag that it shares with its parent.
_interrupt_flag = ctypes.c_bool(False)


def is_interrupted() -> bool:
    """Return whether the parent wants the present request to end soon. Outside a child it is false."""
    return _interrupt_flag.value


def lower_priority() -> None:
    """Let other processes have the processor before this one does."""
    if sys.platform == "win32":
        own_process = ctypes.c_void_p(_WINDOWS_OWN_PROCESS)
        ctypes.windll.kernel32.SetPriorityClass(own_process, _WINDOWS_BELOW_NORMAL_PRIORITY)
    else:
        os.nice(_NICENESS)


def _serve(pipe: Connection, interrupt_flag: ctypes.c_bool) -> None:
    """Answer requests until the parent goes away. This is the child's main function."""
    global _interrupt_flag
    gc.disable()
    _interrupt_flag = interrupt_flag
    # Ctrl-C reaches the whole process group, and the parent ends its children itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        with listening(pipe.send):
            handler = _result_or_failure(pipe.recv())
        gc.collect()
        # numba leaves so many objects that a full collection would pause a search for 100 ms.
        gc.freeze()
        gc.enable()
        pipe.send(handler if isinstance(handler, _Failure) else None)
        released_s = collected_s = time.monotonic()
        while not isinstance(handler, _Failure):
            pipe.send(_result_or_failure(partial(pipe.recv(), handler)))
            if time.monotonic() > collected_s + _BETWEEN_COLLECTIONS_S and not is_interrupted():
                gc.collect()
                collected_s = time.monotonic()
            if time.monotonic() > released_s + _BETWEEN_RELEASES_S:
                _release_free_memory()
                released_s = time.monotonic()
    except (EOFError, OSError):
        return


def _release_free_memory() -> None:
    """Give freed memory back to the system. The GNU C library would keep 100 MB of an earlier search."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _result_or_failure(function: Callable[[], object]) -> object:
    try:
        return function()
    except GridriskError as error:
        return _Failure(str(error), isinstance(error, InputError))
    except Exception:
        return _Failure(traceback.format_exc())
