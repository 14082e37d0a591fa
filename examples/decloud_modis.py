"""Remove clouds from years of one MODIS tile, and print the mean NDVI of each month.

    python examples/decloud_modis.py MOD09A1/ filled.zarr

The folder holds surface reflectance granules (.hdf) as downloaded. Their own quality flags say
where cloud and shadow are.
"""

import sys

import xarray as xr

import clearscene as cs


def main(folder, output):
    recipe = {"inputs": folder, "output": output, "bands": ["red", "nir"], "steps": ["decloud"]}
    (path,) = cs.run(recipe, memory_limit="4GB")

    result = xr.open_zarr(path)
    print(f"Filled {float(result['filled'].mean()):.0%} of the values.")
    print("Error on clear pixels that were held out:", result["holdout_rmse"].values.round(4))
    red, nir = (result["restored"].sel(band=name, drop=True) for name in ("red", "nir"))
    ndvi = ((nir - red) / (nir + red)).mean(("y", "x")).compute()
    print(ndvi.groupby("time.month").mean().to_pandas().round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
