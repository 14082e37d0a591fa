"""The default cloud remover beside pyDINEOF and whitsmooth-rust's robust Whittaker smoother."""

import contextlib
import io
import os
import time
import warnings

import dask
import numpy as np
import pydineof
import whitsmooth_rust
import xarray as xr
from harness import DATA, best_time, table
from scipy import ndimage

import clearscene as cs

THREADS = 2
os.environ["RAYON_NUM_THREADS"] = str(THREADS)


def blobs(rng, shape):
    field = ndimage.gaussian_filter(rng.normal(size=shape), 8, mode="wrap")
    return field > np.quantile(field, 0.6)


def romania():
    """The near-infrared band, with 40% of every other date hidden, and the truth."""
    with xr.open_dataset(DATA / "series" / "sentinel2_romania.nc") as data:
        truth = (data.B8.where(data.SCL.isin([4, 5, 6]) & (data.B8 > 0)) / 1e4).astype("f4").load()
    rng, observed = np.random.default_rng(0), truth.values.copy()
    for image in observed[::2]:
        image[blobs(rng, image.shape)] = np.nan
    return truth.copy(data=observed), truth


def rmse(estimate, observed, truth):
    hidden = np.isnan(observed) & np.isfinite(truth)
    return f"{np.sqrt(np.nanmean((estimate[hidden] - truth[hidden]) ** 2)):.4f}"


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def row(case, peer, ours, theirs, observed, truth):
    """`ours` runs once before it is timed, which compiles it."""
    found = ours()
    seconds = best_time(ours, 1)
    other, other_seconds = timed(theirs)
    errors = (rmse(estimate, observed, truth) for estimate in (found, other))
    ratio = f"{seconds / other_seconds:.2f}"
    return case, peer, f"{seconds:.1f}", f"{other_seconds:.1f}", ratio, *errors


def against_dineof(observed, truth):
    """pyDINEOF takes one band at a time. More modes would only slow it."""

    def dineof():
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            return pydineof.run_2D(observed, nev=3, ncv=9, seed=0).transpose(*observed.dims).values

    def auto():
        return cs.decloud(observed, mask=None).values

    case = "Sentinel-2 near infrared, 100 x 100 x 140"
    return row(case, "pyDINEOF, 3 modes", auto, dineof, observed.values, truth.values)


def against_whittaker(observed, truth):
    """The first 70 dates, repeated over a million pixels."""
    dates = observed.time.values[:70]
    days = ((dates - dates[0]) / np.timedelta64(1, "D")).astype("f4")
    values, truth = (np.tile(cube.values[:70], (1, 10, 10)) for cube in (observed, truth))
    cube = xr.DataArray(values, dims=("time", "y", "x"), coords={"time": dates})
    # The smoother gets its own layout ready-made, outside the timing.
    series = np.ascontiguousarray(values.reshape(len(days), -1).T)
    weights = np.isfinite(series).astype("f4")
    np.nan_to_num(series, copy=False)

    def whittaker():
        smooth = whitsmooth_rust.robust_whittaker_irls_f32(days, series, weights, iterations=2)
        return smooth.T.reshape(values.shape)

    def auto():
        return cs.decloud(cube, mask=None).values

    case = "The same, 1000 x 1000 x 70"
    return row(case, "Whittaker, untuned, 2 iterations", auto, whittaker, values, truth)


if __name__ == "__main__":
    header = ["Cube", "Peer", "auto (s)", "Peer (s)", "Time / peer's", "auto RMSE", "Peer RMSE"]
    with dask.config.set(num_workers=THREADS):
        table(header, (compare(*romania()) for compare in (against_dineof, against_whittaker)))
