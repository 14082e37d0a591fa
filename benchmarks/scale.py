"""Whole commands from files to files: time, peak memory and scratch disk, on simulated data.

usage: scale.py [start-up] [scenes] [archives] [tile]

`tile` (two years of a 500 m tile) takes about 45 GB in the temporary folder and runs only on
request.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import rasterio
from harness import CLEARSCENE, best_time, run_command, table
from rasterio.transform import from_origin
from scipy import ndimage

COPY = "import clearscene as cs, sys; cs.save_cube(cs.open_cube(sys.argv[1]), sys.argv[2])"
PATTERN = 1024


def pattern(rng, sigma):
    field = ndimage.gaussian_filter(rng.normal(size=(PATTERN, PATTERN)), sigma, mode="wrap")
    return (field / field.std()).astype("f4")


def spread(field, side, rng):
    """A periodic field, shifted at random and repeated over the scene."""
    shifted = np.roll(field, rng.integers(0, PATTERN, 2), (0, 1))
    return np.tile(shifted, (side // PATTERN + 1,) * 2)[:side, :side]


def write(path, stored):
    grid = {"crs": "EPSG:32633", "transform": from_origin(0, 5e6, 500, 500), "nodata": -3000}
    with rasterio.open(path, "w", "GTiff", *stored.shape[::-1], 1, dtype="int16", **grid) as file:
        file.write(stored.astype("i2"), 1)
        file.descriptions, file.scales = ["ndvi"], [1e-4]


def write_scene(path, side):
    rng = np.random.default_rng(0)
    scene = spread(4000 + 800 * pattern(rng, 12) + 150 * pattern(rng, 1), side, rng)
    write(path, scene + (400 * rng.choice([-1, 0, 1], side, p=[0.1, 0.8, 0.1])).astype("f4"))


def write_archive(folder, side, dates):
    """Three patterns of land with seasons of their own, noise, and 40% cloud on average."""
    rng = np.random.default_rng(0)
    land = [spread(pattern(rng, sigma), side, rng) for sigma in (20, 4, 2)]
    cloud, noise, haze = pattern(rng, 15), pattern(rng, 0.5), pattern(rng, 40)
    folder.mkdir()
    for index, day in enumerate(pd.date_range("2020-01-01", periods=dates)):
        angle = 2 * np.pi * index / 365
        weights = [800, 500 * float(np.sin(angle)), 300 * float(np.cos(2 * angle))]
        image = spread(60 * noise + 50 * haze + 4500 + 1500 * float(np.sin(angle)), side, rng)
        image = sum((w * part for w, part in zip(weights, land, strict=True)), image)
        image[spread(cloud > rng.normal(0.4, 1), side, rng)] = -3000
        write(folder / f"ndvi_{day:%Y%m%d}.tif", image)


def disk_bytes(folder):
    try:
        return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    except OSError:  # the run is deleting it
        return 0


def measure(operation, source, limit, *more):
    """Seconds, peak memory and peak scratch. The output is removed."""
    output, scratch = source.with_name("out.zarr"), source.with_name("scratch")
    sizes, calls = [0], iter(range(10**9))

    def watch():
        if next(calls) % 20 == 0:
            sizes.append(disk_bytes(scratch))

    options = ["-o", output, "--memory-limit", limit, "--scratch", scratch, "--quiet", *more]
    seconds, memory = run_command([*CLEARSCENE, operation, source, *options], watch)
    shutil.rmtree(output)
    return seconds, memory, max(sizes)


def row(label, values, limit, seconds, memory, scratch):
    sizes = [f"{size / 1e9:.2f} GB" for size in (memory, scratch)]
    return [label, limit, f"{seconds:.1f} s", f"{seconds / values * 1e9:.0f} ns", *sizes]


HEADER = ["Job", "Limit", "Time", "For a value", "Peak memory", "Scratch"]


def start_up(folder):
    write_scene(folder / "small.tif", 512)
    write_archive(folder / "few", 128, 20)
    output = ["-o", folder / "small.zarr", "--overwrite", "--quiet"]
    commands = {
        "`clearscene --help`": [*CLEARSCENE, "--help"],
        "Importing xarray and Dask": [sys.executable, "-c", "import xarray, dask.array"],
        "`info`, one file": [*CLEARSCENE, "info", folder / "small.tif"],
        "`destripe`, 512 x 512": [*CLEARSCENE, "destripe", folder / "small.tif", *output],
        "`denoise`, 512 x 512": [*CLEARSCENE, "denoise", folder / "small.tif", *output],
        "`decloud`, 128 x 128 x 20": [*CLEARSCENE, "decloud", folder / "few", *output],
    }
    times = ((k, f"{best_time(lambda c=c: run_command(c)):.2f} s") for k, c in commands.items())
    table(["Command", "Time"], [*times, *demo(folder)])


def demo(folder):
    with patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "compiled")):
        for label in ("`demo`, compiling included", "`demo` again"):
            yield label, f"{run_command([*CLEARSCENE, 'demo', '-o', folder / 'demo'])[0]:.1f} s"


def scenes(folder):
    def rows():
        write_scene(folder / "scene.tif", 4000)
        measure("destripe", folder / "scene.tif", "2GB")  # compiles
        for side in (4000, 8000, 16_000):
            write_scene(folder / "scene.tif", side)
            found = measure("destripe", folder / "scene.tif", "2GB")
            yield row(f"`destripe` {side} x {side}", side**2, "2GB", *found)

    table(HEADER, rows())


def decloud_rows(folder, sizes, limit, report):
    for side, dates in sizes:
        write_archive(folder / "archive", side, dates)
        found = measure("decloud", folder / "archive", limit)
        yield row(f"`decloud` {side} x {side} x {dates}", side**2 * dates, limit, *found)
        if (side, dates) == sizes[-1] and report:
            found = measure("decloud", folder / "archive", limit, "--report", folder / "r.html")
            size = (folder / "r.html").stat().st_size / 1e6
            yield row(f"The same with a report, of {size:.1f} MB", side**2 * dates, limit, *found)
        if (side, dates) == sizes[-1]:
            copy = run_command([sys.executable, "-c", COPY, folder / "archive", folder / "c.zarr"])
            yield row("Only reading and writing that", side**2 * dates, "none", *copy, 0)
        shutil.rmtree(folder / "archive")


def archives(folder):
    table(HEADER, decloud_rows(folder, [(380, 365), (1200, 37), (1200, 365)], "2GB", True))


def tile(folder):
    table(HEADER, decloud_rows(folder, [(2400, 730)], "4GB", False))


if __name__ == "__main__":
    suites = {"start-up": start_up, "scenes": scenes, "archives": archives, "tile": tile}
    for name in sys.argv[1:] or list(suites)[:-1]:
        with tempfile.TemporaryDirectory() as temporary:
            suites[name](Path(temporary))
