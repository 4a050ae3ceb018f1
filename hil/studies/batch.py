"""Makes many plans or simulated runs in parallel.

Each Dask worker needs the same release, and any area or elements file at the same path. Give the workers one thread
each, since building a model holds the GIL. Dask exchanges pickled objects, so use only a cluster that you trust.
"""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import joblib

from hil.output.observer import SILENT, Counted, Observer
from protocol.base import plugins
from protocol.base.errors import InputError, SmecError

Job = TypeVar("Job")
Result = TypeVar("Result")

CONNECT_TIMEOUT_S = 10


def in_parallel(
    work: Callable[[Job], Result],
    jobs: Sequence[Job],
    workers: int | None = None,
    scheduler: str | None = None,
    observer: Observer = SILENT,
    what: Counted = "plans",
) -> Iterator[Result]:
    """Results in the jobs' order. By default there is a worker for each core."""
    with (
        _backend(min(workers or joblib.cpu_count(), len(jobs)), scheduler),
        observer.counting(what, len(jobs)) as advance,
    ):
        calls = (joblib.delayed(_with_plugins)(plugins.offered(), work, job) for job in jobs)
        for done, result in enumerate(joblib.Parallel(return_as="generator")(calls), 1):
            advance(done, None)
            yield result


def _with_plugins(sources: Sequence[plugins.PluginFile], work: Callable[[Job], Result], job: Job) -> Result:
    plugins.offer(sources)
    return work(job)


@contextmanager
def _backend(workers: int, scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        with joblib.parallel_config(n_jobs=max(workers, 1)):
            yield
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from error
    try:
        client = Client(scheduler, timeout=CONNECT_TIMEOUT_S)
    except (ValueError, TypeError) as error:
        raise InputError(f"--scheduler {scheduler}: {error}; write it as tcp://HOST:PORT") from error
    except OSError as error:
        raise SmecError(f"no Dask scheduler answers at {scheduler}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_TIMEOUT_S)
        except (TimeoutError, asyncio.TimeoutError) as error:
            raise SmecError(f"the Dask scheduler at {scheduler} has no workers") from error
        with joblib.parallel_config(backend="dask", n_jobs=-1):
            yield
