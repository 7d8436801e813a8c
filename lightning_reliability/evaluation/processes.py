"""Run one job in several new processes, which exchange values through the one that started them.

They form no group of `torch.distributed`. Each gives a module all the data, so its torchmetrics
and collectives must find it alone, or else they would count every row once for each process.
"""

from __future__ import annotations

import io
import multiprocessing
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from types import FunctionType, ModuleType
from typing import Any, Literal, NamedTuple, TypeVar

import cloudpickle
import torch

T = TypeVar("T")
# A fork cannot use CUDA once its parent has, and may hang in the parent's pools of threads.
_START_METHOD = "spawn"
# A process that has done its work gets so many seconds to flush its files and end by itself.
_SECONDS_TO_END = 10
_PICKLING_ERRORS = (pickle.PicklingError, AttributeError, TypeError, RuntimeError)


class _Message(NamedTuple):
    """What a process tells its parent, which passes a value on without unpickling it."""

    kind: Literal["value", "result", "error"]
    pickled: bytes
    traceback: str = ""


@dataclass(frozen=True)
class Link:
    """One process's connection to all the others."""

    rank: int
    world_size: int
    connection: Connection

    def gather(self, value: T) -> list[T]:
        """Return every rank's value, in rank order. All ranks must call it at the same time."""
        with torch.inference_mode(False):
            self.connection.send(_Message("value", _pickled_somehow(value)))
            return [pickle.loads(pickled) for pickled in self.connection.recv()]


def run_in_processes(job: Callable[[Link], T], count: int) -> T:
    """Return what the job gives on rank 0, or raise the first error of any rank."""
    is_interactive = _is_interactive()
    pickled = _pickled_job(job, by_value=is_interactive)
    with ExitStack() as stack:
        with _main_module_hidden(is_interactive):
            connections = [stack.enter_context(_process(rank, count)) for rank in range(count)]
        _send_to_all(connections, pickled)
        return pickle.loads(_relay(connections))


def _is_interactive() -> bool:
    """Return whether `__main__` holds what a new process cannot import, as in a notebook."""
    has_a_prompt = hasattr(sys, "ps1") or bool(sys.flags.interactive)
    main = sys.modules["__main__"]
    has_a_name = getattr(main, "__spec__", None) is not None
    has_a_file = os.path.isfile(getattr(main, "__file__", ""))
    return has_a_prompt or not (has_a_name or has_a_file)


class _PicklerByValue(cloudpickle.Pickler):
    """Pickles the code of what `__main__` defines, and notes those `definitions` by name."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.definitions: dict[str, object] = {}

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, type | FunctionType) and value.__module__ == "__main__":
            name = value.__qualname__
            if getattr(sys.modules["__main__"], name, None) is value:
                self.definitions[name] = value
        return super().reducer_override(value)


def _pickled_job(job: object, *, by_value: bool) -> bytes:
    """Pickle the job, and after it the definitions that a new process lacks in `__main__`."""
    file = io.BytesIO()
    pickler: Any = _PicklerByValue(file) if by_value else pickle.Pickler(file)
    try:
        pickler.dump(job)
        pickler.dump(dict(pickler.definitions) if by_value else {})
    except _PICKLING_ERRORS as error:
        remedy = "Use named functions"
        if by_value:
            remedy = "So must the global variables that their code uses. Import them from a file"
        raise TypeError(
            "Several devices get a process each, so the model, the data and the options must "
            f"pickle ({error}). {remedy}, or use one device."
        ) from None
    return file.getvalue()


def _pickled_somehow(value: object) -> bytes:
    """Pickle a value, whose class may have come by value and have no name here."""
    try:
        return pickle.dumps(value)
    except _PICKLING_ERRORS:
        return cloudpickle.dumps(value)


@contextmanager
def _main_module_hidden(is_hidden: bool) -> Iterator[None]:
    """Keep new processes from running the file of `__main__`, which some notebooks name."""
    main = sys.modules["__main__"]
    if is_hidden:
        sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextmanager
def _process(rank: int, count: int) -> Iterator[Connection]:
    """Start one rank, and yield the connection to it. It does not outlive an error or a Ctrl-C."""
    context: Any = multiprocessing.get_context(_START_METHOD)
    ours, theirs = context.Pipe()
    start_method = multiprocessing.get_start_method(allow_none=True)
    process = context.Process(target=_work, args=(Link(rank, count, theirs), start_method))
    with ours:
        # With our copy of its end closed, the death of the process ends the connection.
        with theirs:
            process.start()
        # Starting fixes the default method, after which the user could no longer choose one.
        multiprocessing.set_start_method(start_method, force=True)
        try:
            yield ours
            process.join(_SECONDS_TO_END)
        finally:
            process.kill()
            process.join()


def _relay(connections: list[Connection]) -> bytes:
    """Hand each rank the values of all, as often as they gather. Return the result of rank 0."""
    while True:
        messages = _next_messages(connections)
        kinds = {message.kind for message in messages}
        if kinds == {"result"}:
            return messages[0].pickled
        if kinds != {"value"}:
            raise RuntimeError(
                "One process has finished while another waits for it. The model and the data must "
                "behave alike in each, or else use one device."
            )
        _send_to_all(connections, [message.pickled for message in messages])


def _send_to_all(connections: list[Connection], value: object) -> None:
    for connection in connections:
        # The next read tells of a process that has died.
        with suppress(ConnectionError):
            connection.send(value)


def _next_messages(connections: list[Connection]) -> list[_Message]:
    """Wait for a message from each rank. An error is raised without waiting for the others."""
    messages: dict[int, _Message] = {}
    while len(messages) < len(connections):
        ready = wait([end for rank, end in enumerate(connections) if rank not in messages])
        for rank, connection in enumerate(connections):
            if connection in ready:
                messages[rank] = _received(connection, rank)
    return [messages[rank] for rank in sorted(messages)]


def _received(connection: Connection, rank: int) -> _Message:
    """Return the rank's next message, or raise the error that it reports."""
    try:
        message: _Message = connection.recv()
    except (EOFError, ConnectionError):
        raise RuntimeError(
            f"The process of device {rank} has died, and may have printed why. A script must call "
            'this under `if __name__ == "__main__":`, and each process needs memory for its own '
            "copy of the model and the data."
        ) from None
    if message.kind != "error":
        return message
    where = RuntimeError(f"The process of device {rank} raised an error:\n{message.traceback}")
    try:
        error = pickle.loads(message.pickled)
    except Exception:
        raise where from None
    raise error from where


def _work(link: Link, start_method: str | None) -> None:
    """Carry out the job as one rank, and send its result or its error."""
    # The parent takes a Ctrl-C, and ends this process.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A loader's workers start as the parent's do, since a notebook's data set may need a fork.
    multiprocessing.set_start_method(start_method, force=True)
    try:
        result = _unpickled_job(link.connection.recv())(link)
        message = _Message("result", _pickled_somehow(result if link.rank == 0 else None))
    except Exception as error:
        pickled = b""
        with suppress(*_PICKLING_ERRORS):
            pickled = pickle.dumps(error)
        message = _Message("error", pickled, traceback.format_exc())
    link.connection.send(message)


def _unpickled_job(pickled: bytes) -> Callable[[Link], object]:
    unpickler = pickle.Unpickler(io.BytesIO(pickled))
    try:
        job = unpickler.load()
    except (AttributeError, ImportError) as error:
        raise TypeError(
            f"The process of a device cannot import the model, the data or an option ({error}). "
            'Define it at the top level of a file, outside `if __name__ == "__main__":`, or use '
            "one device."
        ) from error
    # A loader's workers pickle the classes of a batch by name, and would hang without one.
    vars(sys.modules["__main__"]).update(unpickler.load())
    return job
