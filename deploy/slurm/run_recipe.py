"""Run a recipe on workers that are Slurm jobs. The scheduler lives in this process."""

import argparse
import logging
import sys
import threading
from pathlib import Path

import dask
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Client

import clearscene as cs

LOOPBACK = "127.0.0.1:0"
# A task is not to blame when its workers reach their time limit or are pre-empted.
SETTINGS = {"distributed.scheduler.allowed-failures": 10, "clearscene.progress": True}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("recipe", type=Path)
    parser.add_argument("--jobs", type=int, default=10, help="worker jobs to keep submitted")
    parser.add_argument("--cores", type=int, default=4, help="for each job")
    parser.add_argument("--memory", default="8GiB", help="for each job")
    parser.add_argument("--walltime", default="04:00:00", help="for each job")
    parser.add_argument("--queue", help="Slurm's partition")
    parser.add_argument("--account", help="Slurm's account")
    parser.add_argument("--interface", help="the nodes' private network, such as ib0")
    parser.add_argument("--logs", type=Path, default="logs", help="a folder that all nodes see")
    parser.add_argument("--print-script", action="store_true", help="show a job, submit none")
    return parser.parse_args()


def job_options(arguments: argparse.Namespace) -> dict:
    return {
        "job_name": "clearscene-worker",
        "cores": arguments.cores,
        "processes": 1,  # the solvers release the GIL, and threads share one compilation
        "memory": arguments.memory,
        "walltime": arguments.walltime,
        "queue": arguments.queue,
        "account": arguments.account,
        "interface": arguments.interface,
        "log_directory": str(arguments.logs.resolve()),
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", LOOPBACK],
    }


def keep_submitted(cluster: SLURMCluster, jobs: int, done: threading.Event) -> None:
    """Asking again for the same number replaces the jobs whose workers have gone."""
    cluster.scale(jobs=jobs)
    while not done.wait(10):
        cluster.scale(jobs=jobs)


def run(arguments: argparse.Namespace) -> None:
    cluster = SLURMCluster(
        security=True,  # TLS, with keys that last for this run alone
        shared_temp_directory=str(arguments.logs.resolve()),
        scheduler_options={"dashboard_address": LOOPBACK},
        **job_options(arguments),
    )
    with cluster, Client(cluster):
        done = threading.Event()
        keeper = threading.Thread(target=keep_submitted, args=(cluster, arguments.jobs, done))
        keeper.start()
        try:
            cs.run(arguments.recipe, scheduler=None)
        finally:
            done.set()
            keeper.join()


def main() -> None:
    arguments = parse_arguments()
    if arguments.print_script:
        print(SLURMJob("tls://SCHEDULER", "NAME", **job_options(arguments)).job_script())
        return
    logging.basicConfig(format="%(message)s")
    logging.getLogger("clearscene").setLevel(logging.INFO)
    arguments.logs.mkdir(parents=True, exist_ok=True)
    try:
        with dask.config.set(SETTINGS):
            run(arguments)
    except cs.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
