"""Simulated ground: farmland, woods, a river and a town, as reflectance through a season."""

import numpy as np
from scipy.ndimage import gaussian_filter

BANDS = ("red", "green", "blue", "nir")

_LEAVES = np.array([0.035, 0.085, 0.030, 0.46])
_TREES = np.array([0.022, 0.050, 0.022, 0.30])
_SOIL = np.array([0.150, 0.118, 0.080, 0.22])
_WATER = np.array([0.022, 0.052, 0.078, 0.015])
_PAVING = np.array([0.150, 0.135, 0.120, 0.19])
# Each crop's greenest day of the year, the days that it stays so, and how much soil it hides.
_CROPS = np.array(
    [(125, 45, 0.95), (160, 35, 0.9), (205, 45, 1.0), (230, 40, 0.85), (170, 130, 0.8)]
)
_SMALLEST_FIELD = 11


def simulate_ground(days: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """A (time, band, y, x) series of `BANDS` on these days of the year, `size` pixels square."""
    rows, columns = np.mgrid[:size, :size] / size
    river = np.abs(rows - 0.8 + 0.45 * columns - 0.07 * np.sin(11 * columns + rng.uniform(0, 6)))
    lake = np.hypot(rows - 0.2, 0.7 * (columns - 0.2)) + 0.02 * _texture(rng, size, size / 30)
    water = (river < 0.016) | (lake < 0.075)
    woods = _texture(rng, size, size / 16) + 0.2 * _texture(rng, size, 2) - 9 * river > -0.3
    town = np.hypot(rows - 0.75, columns - 0.72) + 0.03 * _texture(rng, size, 4) < 0.085
    roads = (np.abs(rows - 0.66 - 0.12 * columns) < 0.8 / size) | (
        np.abs(columns - 0.62 - 0.14 * rows + 0.02 * np.sin(7 * rows)) < 0.8 / size
    )
    in_leaf = np.exp(-(((days - 195) / 100) ** 4))[:, None, None, None]
    trees = _spectrum(0.4 * _SOIL) + in_leaf * _spectrum(_TREES - 0.4 * _SOIL)
    ground = _farmland(days, size, rng)
    ground = np.where(woods, trees * (1 + 0.14 * _texture(rng, size, 1)), ground)
    ground = np.where(town, _spectrum(_PAVING) * (0.85 + 0.18 * _texture(rng, size, 1)), ground)
    ground = np.where(water, _spectrum(_WATER) * (1 + 0.05 * _texture(rng, size, 8)), ground)
    ground = np.where(roads, _spectrum(_PAVING), ground)
    seen = gaussian_filter(ground, 0.6, axes=(2, 3))  # the sensor's own blur
    return seen.clip(0.005).astype(np.float32)


def _farmland(days: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    fields = _fields(size, rng)
    count = fields.max() + 1
    peak, length, density = _CROPS[rng.integers(len(_CROPS), size=count)].T
    late = (days[:, None] - peak - rng.normal(0, 8, count)) / length
    green = (density * np.exp(-(late**2)))[:, None, fields]
    green = (green * (1 + 0.06 * _texture(rng, size, 2.5))).clip(0, 1)
    shade = rng.uniform(0.75, 1.2, count)[fields] + 0.04 * _texture(rng, size, 1.5)
    soil = _spectrum(_SOIL) * shade
    return soil + green * (_spectrum(_LEAVES) - soil)


def _fields(size: int, rng: np.random.Generator) -> np.ndarray:
    """Each pixel's field: plots divided again and again, then turned against the pixel grid."""
    plots = np.zeros((2 * size, 2 * size), int)
    waiting, count = [plots], 0
    while waiting:
        plot = waiting.pop()
        plot = plot if plot.shape[0] >= plot.shape[1] else plot.T
        if len(plot) > _SMALLEST_FIELD * rng.uniform(2, 4):
            waiting += np.split(plot, [round(len(plot) * rng.uniform(0.3, 0.7))])
        else:
            plot[:], count = count, count + 1
    rows, columns = np.mgrid[:size, :size] - size / 2
    turned = (rows + 1j * columns) * np.exp(1j * rng.uniform(0.25, 0.5)) + size * (1 + 1j)
    return plots[turned.real.astype(int), turned.imag.astype(int)]


def _texture(rng: np.random.Generator, size: int, grain: float) -> np.ndarray:
    field = gaussian_filter(rng.standard_normal((size, size)), grain, mode="wrap")
    return (field - field.mean()) / field.std()


def _spectrum(values: np.ndarray) -> np.ndarray:
    return values[:, None, None]
