"""Real processes that start at once, since they are forked from a server that did the imports.

    def job(size):
        return trainer(monitor(), devices=2, strategy="ddp").validate(Module(), loader(size))

    def test_the_ranks_agree():
        first, second = on_two_ranks(job, 45)
        assert first == second

A job is a function at the top of any file, and its arguments and its result must pickle. It runs
in the test's folder and environment, but sees none of its patches or warning filters.
"""

import contextlib
import gc
import importlib.util
import inspect
import io
import multiprocessing
import os
import pickle
import runpy
import sys
import tempfile
import time
import traceback
from multiprocessing.connection import wait
from pathlib import Path

import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port

SECONDS = 240
CAN_FORK = "forkserver" in multiprocessing.get_all_start_methods()
CONTEXT = multiprocessing.get_context("forkserver" if CAN_FORK else "spawn")
if CAN_FORK:
    CONTEXT.set_forkserver_preload(["lightning_reliability", "pytest"])


class Died(Exception):
    """A process ended badly. If it raised, the cause has its traceback."""

    def __init__(self, exit_code):
        super().__init__(f"A process ended with the exit code {exit_code}.")
        self.exit_code = exit_code


def in_a_process(job, *arguments):
    """Return what `job(*arguments)` gives in a process of its own."""
    return _run(job, arguments, [{}])[0]


def on_two_ranks(job, *arguments):
    """Return what the job gives on each rank. As under `torchrun`, its trainers join the two."""
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(find_free_network_port())}
    return _run(job, arguments, [{**group, "LOCAL_RANK": rank} for rank in "01"])


def run_script(path, *arguments):
    """Do what `python path arguments` does, and return what it prints."""
    return in_a_process(_script_as_main, str(path), arguments)


def run_module(name, *arguments):
    """Do what `python -m name arguments` does, and return what it prints."""
    return in_a_process(_as_main, runpy.run_module, name, arguments)


def _script_as_main(path, arguments):
    sys.path.insert(0, str(Path(path).parent))
    return _as_main(runpy.run_path, path, arguments)


def _as_main(run, program, arguments):
    sys.argv = [program, *map(str, arguments)]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        run(program, run_name="__main__")
    return printed.getvalue()


def _run(job, arguments, environments):
    address = job.__module__, inspect.getfile(job), job.__name__
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, str(index)) for index in range(len(environments))]
        processes = [
            CONTEXT.Process(target=_work, args=(address, arguments, os.environ | added, file))
            for added, file in zip(environments, files, strict=True)
        ]
        try:
            for process in processes:
                process.start()
            _wait_for(processes)
        except Died as error:
            causes = [file.read_text() for file in sorted(Path(folder).glob("*.traceback"))]
            raise error from RuntimeError("\n".join(causes)) if causes else None
        finally:
            for process in processes:
                if process.is_alive():
                    process.kill()
                    process.join()
        return [pickle.loads(file.read_bytes()) for file in files]


def _wait_for(processes):
    """The first failure ends the wait, since the other rank would hang in a collective."""
    running = {process.sentinel: process for process in processes}
    deadline = time.monotonic() + SECONDS
    while running:
        ended = wait(list(running), deadline - time.monotonic())
        if not ended:
            raise TimeoutError(f"A process still runs after {SECONDS} seconds.")
        for process in map(running.pop, ended):
            process.join()
            if process.exitcode:
                raise Died(process.exitcode)


def _work(address, arguments, environment, file):
    gc.freeze()  # As in conftest.py. It also spares copying the memory of the server.
    gc.set_threshold(50_000)
    os.environ.clear()
    os.environ.update(environment)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    try:
        file.write_bytes(pickle.dumps(_find(*address)(*arguments)))
    except BaseException:
        file.with_suffix(".traceback").write_text(traceback.format_exc())
        raise


def _find(module, path, name):
    """A test's module cannot be imported by its name."""
    if module not in sys.modules:
        spec = importlib.util.spec_from_file_location(module, path)
        sys.modules[module] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[module])
    return getattr(sys.modules[module], name)
