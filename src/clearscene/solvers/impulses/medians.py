"""Median filters that skip no data, for a solver's start."""

import numpy as np

from clearscene.solvers.jit import kernel

_LINE = np.arange(-3, 4)
_STRIDE = 4


def square_median(x: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The 3 x 3 median of an image with a border of no data."""
    return _median(x, valid, (np.arange(-1, 2)[:, None] * x.shape[1] + np.arange(-1, 2)).ravel())


def without_spikes(x: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The image median-filtered, with its stripes and other straight lines put back."""
    smooth = square_median(square_median(x, valid), valid)
    reach = _STRIDE * _LINE.max()
    rest, valid = np.pad(x - smooth, reach), np.pad(valid, reach)
    for step in (rest.shape[1], 1):
        # A median of medians spans a long line for the price of two short ones.
        rest -= _median(_median(rest, valid, _LINE * step), valid, _LINE * step * _STRIDE)
    return x - rest[reach:-reach, reach:-reach]


def _median(x: np.ndarray, valid: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """No data counts as +inf and -inf by turns, which leaves the median where it is."""
    reach, out = offsets.max(), x.copy()
    size = x.size - 2 * reach
    layers = np.array([x.ravel()[reach + d :][:size] for d in offsets])
    infinity = np.full(size, np.inf, np.float32)
    for layer, d in zip(layers, offsets, strict=True):
        missing = np.flatnonzero(~valid.ravel()[reach + d :][:size])
        layer[missing] = infinity[missing]
        infinity[missing] *= -1
    for last in range(len(layers) - 1, len(layers) // 2 - 1, -1):
        for i in range(last):
            _order(layers[i], layers[i + 1])
    np.copyto(
        out.ravel()[reach:-reach], layers[len(layers) // 2], where=valid.ravel()[reach:-reach]
    )
    return out


@kernel
def _order(low: np.ndarray, high: np.ndarray) -> None:
    for i in range(len(low)):
        a, b = low[i], high[i]
        low[i], high[i] = (a if a < b else b), (b if a < b else a)
