"""Opening ten years of daily files, against opening each with its own library."""

import os
import shutil
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import rasterio
import rioxarray
import xarray as xr
from harness import DATA, table
from pyhdf.SD import SD
from rasterio.transform import from_origin

import clearscene as cs

FILES = 3650
PEER_FILES = 100  # the peers take minutes over all of them, so their time is scaled up
DAYS = [date(2010, 1, 1) + timedelta(n) for n in range(FILES)]


def geotiff(path):
    grid = {"crs": "EPSG:32633", "transform": from_origin(5e5, 5e6, 30, 30)}
    size = {"height": 2048, "width": 2048, "count": 2, "dtype": "int16"}
    with rasterio.open(path, "w", "GTiff", tiled=True, compress="deflate", **size, **grid) as file:
        file.write(np.ones((2, 2048, 2048), "i2"))


def netcdf(path):
    coords = {"lat": np.linspace(50, 40, 512), "lon": np.linspace(0, 10, 512)}
    layer = xr.DataArray(np.ones((512, 512), "f4"), coords, ("lat", "lon"))
    xr.Dataset({"red": layer, "nir": layer}).to_netcdf(path, engine="h5netcdf")


def real(pattern):
    found = next(DATA.glob(pattern), None)
    return found and (lambda path: shutil.copy(found, path))


def hdf4_header(path):
    granule = SD(str(path))
    granule.attributes()
    for name in granule.datasets():
        granule.select(name).attributes()
    granule.end()


def xarray_header(path):
    xr.open_dataset(path, engine="h5netcdf", chunks={}).close()


def rioxarray_header(path):
    rioxarray.open_rasterio(path, chunks={}).close()


CASES = [
    ("GeoTIFF", "scene_{:%Y%m%d}.tif", geotiff, "rioxarray", rioxarray_header),
    ("NetCDF-4", "scene_{:%Y%m%d}.nc", netcdf, "xarray", xarray_header),
    (
        "MOD09GA (HDF4, 42 layers)",
        "MOD09GA.A{:%Y%j}.h14v17.006.2021001000000.hdf",
        real("native/MOD09GA*.hdf"),
        "pyhdf",
        hdf4_header,
    ),
    (
        "MOD13A2 (HDF4, 12 layers)",
        "MOD13A2.A{:%Y%j}.h18v09.061.2021001000000.hdf",
        real("native/mxd13a2/*.hdf"),
        "pyhdf",
        hdf4_header,
    ),
]


def measure(title, name, write, peer, peer_open):
    with tempfile.TemporaryDirectory() as folder:
        # Hard links: every header is read, though from the page cache.
        paths = [Path(folder, name.format(day)) for day in DAYS]
        write(paths[0])
        for path in paths[1:]:
            os.link(paths[0], path)
        cs.open_cube(paths[0])
        start = time.perf_counter()
        cube = cs.open_cube(folder)
        ours = time.perf_counter() - start
        assert cube.sizes["time"] == FILES
        peer_open(paths[0])
        start = time.perf_counter()
        for path in paths[:PEER_FILES]:
            peer_open(path)
        theirs = (time.perf_counter() - start) * FILES / PEER_FILES
    return title, f"{ours:.1f} s", f"{theirs:.0f} s ({peer})"


if __name__ == "__main__":
    header = (f"{FILES:,} files", "open_cube", f"Headers alone, scaled from {PEER_FILES} files")
    table(header, (measure(*case) for case in CASES if case[2]))
