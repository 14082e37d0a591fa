"""Clean a cube that xarray opened, with a cloud mask of your own.

    python examples/from_xarray.py cube.nc clean.nc

The file has the variables `red` and `nir`, and `cloudy`, which is nonzero under cloud.
"""

import sys

import xarray as xr

import clearscene as cs


def main(source, output):
    with xr.open_dataset(source, chunks={}, decode_coords="all") as dataset:
        cube = dataset[["red", "nir"]].to_dataarray("band")
        # Each operation is a function, cs.destripe(cube), and a method of the accessor.
        found = cube.clearscene.destripe().clearscene.decloud(
            mask=dataset["cloudy"] != 0, details=True
        )
        cs.save_cube(found, output)

    with xr.open_dataset(output) as result:
        uncertainty = result["sigma"].where(result["filled"]).mean()
        print(f"The filled values have a standard deviation of {float(uncertainty):.4f}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
