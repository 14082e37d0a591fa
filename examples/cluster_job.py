"""Submit a job to a Dask cluster.

    python examples/cluster_job.py archive/ clean.zarr tls://scheduler:8786

Without an address, it starts two worker processes on this machine. Any other Dask cluster can
stand in their place: `cs.run` uses the client that is open.
"""

import sys

from distributed import Client, LocalCluster

import clearscene as cs


def main(folder, output, address=None):
    recipe = {"inputs": folder, "output": output, "steps": ["destripe", "decloud"]}
    if address is not None:
        outputs = cs.run(recipe, scheduler=address)
    else:
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=2, **loopback) as cluster, Client(cluster):
            outputs = cs.run(recipe)
    print("Wrote", *outputs)


if __name__ == "__main__":
    main(*sys.argv[1:])
