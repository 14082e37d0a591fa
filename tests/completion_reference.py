"""Small cloudy series, and TECROMAC's objective solved densely by another splitting."""

import numpy as np
import xarray as xr


def seasons(dates=24, bands=2, height=20, width=22, seed=0, noise=0.005):
    """Three kinds of land, mixed in each pixel, on uneven dates."""
    rng = np.random.default_rng(seed)
    days = np.cumsum(rng.integers(3, 12, dates))
    phase = rng.uniform(0, 6, (3, 1, bands))
    curves = rng.uniform(0.25, 0.45, (3, 1, bands)) + 0.15 * np.sin(days[:, None] / 40 + phase)
    curves += rng.normal(0, 0.02, curves.shape)
    values = np.einsum("ktb,yxk->tbyx", curves, rng.dirichlet([0.5] * 3, (height, width)))
    values += rng.normal(0, noise, values.shape)
    coords = {"time": np.datetime64("2020-01-01", "ns") + days * np.timedelta64(1, "D")}
    return xr.DataArray(values.astype("f4"), coords, ("time", "band", "y", "x"), name="ground")


def with_gaps(cube, share=0.35, seed=1):
    dates, _, height, width = cube.shape
    gaps = np.random.default_rng(seed).random((dates, 1, height, width)) < share
    return cube.copy(data=np.where(gaps, np.nan, cube.values).astype(cube.dtype))


def rmse(result, truth, where=True):
    return float(np.sqrt(((result - truth).where(where) ** 2).mean(skipna=True)))


def differences(days, bands):
    """Rᵀ for rows that run band after band, each step weighted by the usual gap over its own."""
    gaps = np.diff(days)
    usual = np.sort(gaps)[len(gaps) // 2]
    steps = np.diff(np.eye(len(days)), axis=0) * np.sqrt(usual / gaps)[:, None]
    return np.kron(np.eye(bands), steps)


def objective(x, y, steps, lambda1, lambda2, robust=True):
    loss = np.nansum(np.abs(y - x) ** (1 if robust else 2))
    return loss + lambda1 * np.linalg.norm(x, "nuc") + lambda2 / 2 * np.sum((steps @ x) ** 2)


def minimise(y, steps, lambda1, lambda2, iterations=300, step=0.05):
    """Davis and Yin's three-operator splitting in float64, with a full SVD each time."""
    point = np.nan_to_num(y).astype("f8")
    for _ in range(iterations):
        u, s, vt = np.linalg.svd(point, full_matrices=False)
        x = (u * (s - step * lambda1).clip(0)) @ vt
        mirrored = 2 * x - point - step * lambda2 * steps.T @ (steps @ x)
        point += mirrored + np.nan_to_num(y - mirrored).clip(-step, step) - x
    return x
