"""Simulated clouds, and the error measure of the TECROMAC paper."""

import numpy as np
from scipy.ndimage import gaussian_filter

# In standard deviations of the cloud field: the distance over which an edge turns opaque.
_EDGE = 0.25


def add_clouds(
    clear: np.ndarray,
    rng: np.random.Generator,
    *,
    cover: float = 0.4,
    overcast: float = 0.1,
    white: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Lay clouds with thin edges over a (time, band, y, x) series.

    Returns the cloudy series and the clouds' opacity (time, y, x), which is 0 where it is clear.
    A share `overcast` of the dates is wholly clouded. On each other date, cloud touches between
    half and one and a half times `cover` of the image. It is a little darker than `white`.
    """
    dates, _, height, width = clear.shape
    opacity = np.ones((dates, height, width), np.float32)
    tone = np.empty_like(opacity)
    hidden = rng.choice(dates, round(overcast * dates), replace=False)
    for date in range(dates):
        field = _billows(rng, height, width)
        tone[date] = white * (0.9 + 0.08 * np.tanh(field))
        if date not in hidden:
            share = min(cover * rng.uniform(0.5, 1.5), 1.0)
            opacity[date] = ((field - np.quantile(field, 1 - share)) / _EDGE).clip(0, 1)
    return clear + opacity[:, None] * (tone[:, None] - clear), opacity


def rre(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The relative reconstruction error ‖estimate − truth‖² / ‖truth‖², where truth is known."""
    known = np.isfinite(truth)
    wanted = truth[known].astype(np.float64)
    return float(np.sum((estimate[known] - wanted) ** 2) / np.sum(wanted**2))


def _billows(rng: np.random.Generator, height: int, width: int) -> np.ndarray:
    """A random field of unit variance with large shapes and ragged detail."""
    size = max(height, width) / 12
    field = np.zeros((height, width))
    for sigma, weight in ((size, 1.0), (size / 5, 0.4)):
        layer = gaussian_filter(rng.standard_normal((height, width)), sigma, mode="wrap")
        field += weight * (layer - layer.mean()) / (layer.std() or 1.0)
    return field / (field.std() or 1.0)
