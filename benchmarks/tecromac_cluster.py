"""What one iteration of `tecromac` sends over the network, on two worker processes."""

import tempfile
import time
import warnings

import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster
from harness import table
from tecromac import simulated

import clearscene as cs
from clearscene.tasks.rounds import Rounds


def measure(client, cube):
    """Bytes on loopback, seconds and the scheduler's tasks, over iterations 6 to 25."""
    marks, advance = [], Rounds.advance

    def watched(rounds, step):
        tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        marks.append((sent, time.perf_counter(), tasks))
        return advance(rounds, step)

    Rounds.advance = watched
    with warnings.catch_warnings(action="ignore"):
        cs.decloud(cube.chunk(time=20), "tecromac", max_iter=26, tol=0)
    Rounds.advance = advance
    sent, seconds, tasks = np.transpose(marks)
    return (
        f"{cube[0].size:,} x {len(cube)}",
        f"{3 * cube.nbytes / 1e6:.0f}",
        f"{np.median(np.diff(sent[5:])) / 1e6:.2f}",
        f"{np.mean(np.diff(sent[5:])) / 1e6:.2f}",
        f"{np.mean(np.diff(seconds[5:])):.2f}",
        f"{tasks[4]:.0f}, {tasks[24]:.0f}",
    )


def main():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    header = ["Matrix", "State, MB", "MB sent an iteration, median", "Mean", "Seconds an iteration"]
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set({"clearscene.scratch": folder}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        rows = (measure(client, simulated(200, 240, width)) for width in (260, 520))
        table([*header, "Scheduler's tasks at 5 and 25"], rows)


if __name__ == "__main__":
    main()
