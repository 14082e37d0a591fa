"""Small simulated archives, written as real files."""

import subprocess
import sys

import numpy as np
import pandas as pd
import rasterio
from click.testing import CliRunner
from rasterio.transform import from_origin
from scipy.ndimage import gaussian_filter

from clearscene.cli import main

TRANSFORM = from_origin(500_000, 5_000_000, 30, 30)
CRS = "EPSG:32633"
NODATA = -9999
SCALE = 1e-4


def ground(dates, bands, height, width):
    """Reflectance of two kinds of land through a season."""
    rng = np.random.default_rng(0)
    maps = gaussian_filter(rng.normal(size=(2, height, width)), (0, 4, 4))
    maps /= maps.std()
    season = np.sin(np.arange(dates) / 3)[:, None, None, None]
    brightness = 1 + 0.2 * np.arange(bands)[:, None, None]
    return (0.25 + 0.03 * maps[0] + season * (0.04 + 0.01 * maps[1])) * brightness


def write_scene(path, values, bands, nodata=NODATA):
    stored = np.where(np.isnan(values), nodata, np.rint(values / SCALE)).astype("i2")
    count, height, width = stored.shape
    grid = {"height": height, "width": width, "crs": CRS, "transform": TRANSFORM}
    with rasterio.open(
        path, "w", "GTiff", count=count, dtype="int16", nodata=nodata, **grid
    ) as file:
        file.write(stored)
        file.descriptions, file.scales = bands, [SCALE] * count


def write_archive(folder, dates=6, bands=("red", "nir"), shape=(48, 64), stripes=0.05, gaps=True):
    """One GeoTIFF a date, with stripes and gaps. Returns the clean truth."""
    folder.mkdir(parents=True, exist_ok=True)
    truth = ground(dates, len(bands), *shape)
    for index, day in enumerate(pd.date_range("2021-03-01", periods=dates, freq="5D")):
        rng = np.random.default_rng(index)
        offsets = stripes * rng.choice([-1, 0, 1], shape[1], p=[0.1, 0.8, 0.1])
        values = truth[index] + offsets + rng.normal(0, 0.001, truth[index].shape)
        if gaps:
            cloud = gaussian_filter(rng.normal(size=shape), 4)
            values[:, cloud > np.quantile(cloud, 0.8)] = np.nan
        write_scene(folder / f"scene_{day:%Y%m%d}.tif", values, bands)
    return truth


def invoke(*args):
    """Run the command in this process."""
    return CliRunner().invoke(main, [str(arg) for arg in args], catch_exceptions=False)


def start(*args, **options):
    """Start the command as a process of its own."""
    command = [sys.executable, "-m", "clearscene", *map(str, args)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)


def contents(folder):
    """Every file's bytes, by its path in the folder."""
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
