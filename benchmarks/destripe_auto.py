"""The default destriper beside algotom, pystripe and pyvsnr, on a granule of 2030 x 1354.

Needs `pip install algotom pyvsnr` and `pip install --no-deps pystripe`. Each peer's PSNR is at one
fixed setting, the best of a few tried on a crop with varying stripes.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import importlib.util
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import MagicMock

import dask
import numpy as np
import rasterio
import xarray as xr
from harness import DATA, best_time, table
from scipy import ndimage

import clearscene as cs
from clearscene.quality.measures import psnr

SHAPE = (2030, 1354)


def granule():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(DATA / "scenes/aerial_forest_u8.tif") as source:
            scene = source.read(1).astype(np.float32) / 255
    return np.pad(scene, [(0, n - m) for n, m in zip(SHAPE, scene.shape, strict=True)], "symmetric")


def stripes():
    rng = np.random.default_rng(0)
    sparse = rng.normal(0, 0.06, SHAPE[1]) * (rng.random(SHAPE[1]) < 0.3)
    dense = rng.normal(0, 0.02, SHAPE[1])
    wander = ndimage.gaussian_filter1d(rng.normal(size=SHAPE), 50, axis=0, mode="wrap")
    swell = 1 + 0.5 * wander / wander.std()
    return {
        "constant, 30% of lines": sparse,
        "constant, every line": dense,
        "varying, 30% of lines": sparse * swell,
        "varying, every line": dense * swell,
    }


def clearscene(image):
    return cs.destripe(xr.DataArray(image, dims=("y", "x"))).values


def algotom(image):
    from algotom.prep.removal import remove_stripe_based_wavelet_fft

    return remove_stripe_based_wavelet_fft(image, level=5, size=2)


def pystripe(image):
    # It imports readers of microscope files that filtering never uses.
    for reader in ("dcimg", "imageio", "tifffile"):
        if reader not in sys.modules and importlib.util.find_spec(reader) is None:
            sys.modules[reader] = MagicMock()
    from pystripe.core import filter_streaks

    counts = (image.T + 1) * 10_000  # it takes horizontal stripes, and returns 16-bit counts
    return filter_streaks(counts, sigma=[8, 8], level=5, wavelet="db3").T / 10_000 - 1


def pyvsnr(image):
    from pyvsnr import vsnr2d

    filters = [{"name": "Gabor", "noise_level": 10, "sigma": (1, 1000), "theta": 0}]
    return vsnr2d(image, filters, algo="numpy", norm=False)


def measure(method, image, truth, repeats):
    method(image if repeats > 1 else image[:64, :64])
    results = []
    seconds = best_time(lambda: results.append(method(image)), repeats)
    return f"{seconds:.2f} s, {psnr(results[0], truth, peak=1):.1f} dB"


def rows():
    truth = granule()
    # pyvsnr replaces numpy.fft, so it gets a process of its own. It is slow, so it runs once.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        for name, added in stripes().items():
            image = (truth + added).astype(np.float32)
            cells = [measure(method, image, truth, 3) for method in (clearscene, algotom, pystripe)]
            slow = name == "varying, 30% of lines"
            cells.append(apart.submit(measure, pyvsnr, image, truth, 1).result() if slow else "")
            yield name, f"{psnr(image, truth, peak=1):.1f} dB", *cells


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        table(["Stripes", "Input", "auto", "algotom wavelet-FFT", "pystripe", "pyvsnr"], rows())
