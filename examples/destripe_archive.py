"""Destripe every granule in a folder.

    python examples/destripe_archive.py downloads/ clean.zarr

Run it again after an interruption, or after adding granules: only what is missing is done.
"""

import sys

import xarray as xr

import clearscene as cs


def main(folder, output):
    # Granules of different tiles or swaths give one output each.
    for path in cs.run({"inputs": folder, "output": output, "steps": ["destripe"]}):
        result = xr.open_zarr(path)
        print(f"{path.name}: striped lines in each image")
        print(result["striped_lines"].to_pandas())


if __name__ == "__main__":
    main(*sys.argv[1:])
