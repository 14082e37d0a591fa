"""Where the work runs: on threads here, or on a cluster that has been checked first."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask

from clearscene import __version__
from clearscene.errors import InputError
from clearscene.pipeline.memory import Budget, cluster_budget, local_budget
from clearscene.pipeline.recipe import Recipe
from clearscene.tasks.compute import current_client
from clearscene.tasks.settings import TASK_MEMORY

CONNECT_SECONDS = 5

log = logging.getLogger("clearscene")


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """The client for `address`; without one, the caller's client, or None."""
    if address is None:
        yield current_client()
        return
    from distributed import Client

    where = {"scheduler_file": address} if address.endswith(".json") else {"address": address}
    if "scheduler_file" in where and not Path(address).is_file():
        raise InputError(f"The scheduler file {address} is not there. Start the scheduler first.")
    try:
        client = Client(**where, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach the scheduler at {address}: {error}. Check that it is running, its "
            "address (as in tcp://host:8786) and its TLS settings, or leave out --scheduler."
        ) from None
    with client:
        yield client


def budget_for(client: Any, recipe: Recipe, check: Callable[[], object]) -> Budget:
    if client is None:
        return local_budget(recipe.memory_limit, recipe.workers, check)
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    limits = [w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]]
    threads = sum(worker["nthreads"] for worker in workers)
    return cluster_budget(min(limits, default=None), max(threads, 1), check)


def wait_for_workers(client: Any, count: int) -> None:
    """A batch queue may take any time, so this has no limit, and says what it waits for."""
    started, told = time.monotonic(), False
    while len(client.nthreads()) < count:
        if not told and time.monotonic() - started > 2:
            log.info("Waiting for %d worker(s) to join %s.", count, client.scheduler.address)
            told = True
        time.sleep(0.2)


def check_workers(client: Any, inputs: Sequence[str], folders: Sequence[Path]) -> None:
    """Refuse workers that run another clearscene, or do not see the files as this process does."""
    local = [path for path in inputs if "://" not in path and Path(path).exists()]
    sample = [*local[:: len(local) // 50 + 1], *local[-1:], *map(str, folders)]

    # Nested, so that it travels by value to a worker that lacks clearscene altogether.
    def inspect(wanted: list[str]) -> tuple[str | None, list[str]]:
        from importlib import import_module
        from pathlib import Path

        try:
            version = import_module("clearscene").__version__
        except ImportError:
            version = None
        return version, [path for path in wanted if not Path(path).exists()]

    for worker, (version, unseen) in client.run(inspect, sample).items():
        if version != __version__:
            found = f"clearscene {version}" if version else "no clearscene"
            raise InputError(
                f"The worker {worker} has {found}, and this is version {__version__}. "
                "Install the same version on every worker."
            )
        if unseen:
            raise InputError(
                f"The worker {worker} cannot see {unseen[0]}. Put the inputs, the output and the "
                "scratch folder on a file system that every worker mounts at the same path."
            )


@contextmanager
def working_within(budget: Budget, client: Any) -> Iterator[None]:
    """Apply the budget. On leaving, no local task is still writing."""
    if client is not None:
        with dask.config.set({TASK_MEMORY: budget.task}):
            yield
        return
    with ThreadPoolExecutor(budget.threads, "clearscene") as pool:
        settings = {TASK_MEMORY: budget.task, "scheduler": "threads", "pool": pool}
        with dask.config.set(settings):
            yield
