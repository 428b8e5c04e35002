"""Child processes that run the engine."""

import gc
import multiprocessing
import pkgutil
import signal
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from gridrisk_engine.errors import GridriskError, InputError


class WorkerLost(GridriskError):
    """The process died or hung. A new one may well succeed."""


class JobFailed(GridriskError):
    """The engine failed on this input, and would again."""


class _Failure(NamedTuple):
    cause: str
    is_bad_input: bool = False


class Child:
    """Builds an object in a warm process, and calls its methods there."""

    def __init__(self, builder: str, *arguments: object) -> None:
        """`builder` is `module:name`, so that the parent need not load the compiler."""
        # Forking would copy the parent's threads, sockets and secrets.
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._flag = context.RawValue("b", 0)
        self._process = context.Process(target=_serve, args=(far_end, self._flag), daemon=True)
        self._process.start()
        far_end.close()
        self.pid = self._process.pid
        self._recipe = builder, *arguments

    def wait_until_built(self) -> None:
        # Sent now and not at the start, which would block until the child had imported everything.
        self._send(self._recipe)
        self.answer()

    def ask(self, method: str, *arguments: object) -> None:
        self._send((method, *arguments))

    def answer(self) -> Any:
        try:
            answer = self._pipe.recv()
        except (EOFError, OSError) as error:
            raise WorkerLost(f"worker process {self.pid} ended") from error
        if isinstance(answer, _Failure):
            raise (InputError if answer.is_bad_input else JobFailed)(answer.cause)
        return answer

    def interrupt(self, is_wanted: bool = True) -> None:
        self._flag.value = is_wanted

    def close(self) -> None:
        self._pipe.close()
        self._process.close()

    def stop(self) -> None:
        """A child holds nothing that cannot be worked out again."""
        self._process.kill()
        self._process.join()

    def _send(self, message: object) -> None:
        try:
            self._pipe.send(message)
        except OSError as error:
            raise WorkerLost(f"worker process {self.pid} ended") from error


_flags: list[Any] = []


def is_interrupted() -> bool:
    """In a child: whether the parent wants the present call to end soon."""
    return any(flag.value for flag in _flags)


def _serve(pipe: Connection, flag: Any) -> None:
    gc.disable()
    from gridrisk_engine.warmup import warm_up

    _flags.append(flag)
    # Ctrl-C reaches the whole process group, and the parent ends its children itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warm_up()
    # numba leaves so many objects that a full collection would pause a search for 100 ms.
    gc.freeze()
    gc.enable()
    try:
        builder, *arguments = pipe.recv()
        built = _attempt(pkgutil.resolve_name(builder), *arguments)
        pipe.send(built if isinstance(built, _Failure) else None)
        while True:
            method, *arguments = pipe.recv()
            pipe.send(_attempt(getattr(built, method), *arguments))
    except (EOFError, OSError):
        return


def _attempt(function: Callable[..., object], *arguments: object) -> object:
    try:
        return function(*arguments)
    except GridriskError as error:
        return _Failure(str(error), isinstance(error, InputError))
    except Exception:
        return _Failure(traceback.format_exc())
