"""Where runs happen: here, in local processes, or on Dask. Each yields runs as they end."""

import multiprocessing
import signal
from collections import deque
from collections.abc import Generator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

import cloudpickle

from planners.comparing.agents import Setup
from planners.comparing.run import Finished, Job, failed, run
from riskdp_gym import InputError

Runs = Generator[Finished, None, None]

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 120


def in_this_process(setup: Setup, jobs: Sequence[Job]) -> Runs:
    for job in jobs:
        yield run(setup, job)


def in_processes(setup: Setup, jobs: Sequence[Job], count: int) -> Runs:
    """Unlike a process pool, a worker that dies loses only its own run."""
    context = multiprocessing.get_context("spawn")  # forking torch's threads is unsafe
    waiting, processes = deque(jobs), []
    busy: dict[Any, Job] = {}

    def start_worker() -> Connection:
        ours, theirs = context.Pipe()
        # By value, so that a measure or learner defined in a notebook arrives too.
        shipped = cloudpickle.dumps(setup)
        processes.append(context.Process(target=_serve, args=(shipped, theirs), daemon=True))
        processes[-1].start()
        theirs.close()
        return ours

    idle: list[Connection] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                pipe = idle.pop() if idle else start_worker()
                busy[pipe] = waiting.popleft()
                pipe.send_bytes(cloudpickle.dumps(busy[pipe]))
            for ready in wait(busy):
                job, pipe = busy.pop(ready), ready  # type: ignore[assignment]
                try:
                    yield pipe.recv()
                    idle.append(pipe)
                except (EOFError, OSError):
                    yield failed(job, RuntimeError("its process ended without a result"))
    finally:
        for process in processes:
            process.terminate()
            process.join()


def on_cluster(setup: Setup, jobs: Sequence[Job], scheduler: str) -> Runs:
    """Everything travels in messages, and Dask gives a lost worker's runs to another."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a scheduler needs the cluster extra: "
            'run pip install ".[cluster]" in a clone of riskdp-gym'
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"no worker joined {scheduler} in {_WORKER_SECONDS} s") from None
        futures = {client.submit(run, setup, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except Exception as error:
                yield failed(futures[future], error)


def _serve(shipped: bytes, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent takes Ctrl-C, and ends its workers
    setup = cloudpickle.loads(shipped)
    try:
        while True:
            pipe.send(run(setup, cloudpickle.loads(pipe.recv_bytes())))
    except (EOFError, BrokenPipeError):
        return
