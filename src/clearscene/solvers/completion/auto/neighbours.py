"""Spreading a date's residuals from its clear pixels into the gaps beside them.

The correction is  gain · Σ aⱼ Kⱼ(w r) / (1 + Σ aⱼ Kⱼ w),  where r is the residual, w its weight,
and Kⱼ are ever wider blurs. Each blur is the last one followed by (1 2 1)/4 with its taps further
apart, so the influence of a pixel ends exactly at the sum of those distances.
"""

from collections.abc import Iterator

import numpy as np

from clearscene.solvers.jit import kernel


def steps_for(reach: int) -> np.ndarray:
    """The distances between taps, which add up to `reach`, a power of two."""
    return np.array([1, *(2**level for level in range(reach.bit_length() - 1))])


class Canvas:
    """One image's weighted residuals and weights, with a margin of zeros, as flat rows."""

    def __init__(self, height: int, width: int, steps: np.ndarray) -> None:
        self.steps, self._margin = steps, int(steps.sum())
        self._shape = (height, width)
        self._stride = width + 2 * self._margin
        size = (height + 2 * self._margin) * self._stride
        self._layers, self._spare = np.zeros((2, 2, size), np.float32)
        self._sums = np.zeros((3, size), np.float32)
        self._inner = self._image(self._layers)

    def _image(self, flat: np.ndarray) -> np.ndarray:
        (height, width), margin = self._shape, self._margin
        rows = flat.reshape(len(flat), -1, self._stride)
        return rows[:, margin : margin + height, margin : margin + width]

    def blurs(self, residual: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
        """Each level's (K(w r), K w), valid until the next is asked for."""
        self._layers[:] = 0
        np.multiply(residual, weights, out=self._inner[0])
        self._inner[1] = weights
        for step in self.steps:
            _blur(self._layers.ravel(), self._spare.ravel(), step)
            _blur(self._spare.ravel(), self._layers.ravel(), step * self._stride)
            yield self._inner

    def spread(self, residual: np.ndarray, weights: np.ndarray, mix: np.ndarray) -> np.ndarray:
        """The correction before its gain, and the support, which is 1 among clear pixels."""
        self._sums[:] = 0
        for _, share in zip(self.blurs(residual, weights), mix, strict=True):
            _accumulate(self._layers, share, self._sums)
        _finish(self._sums, np.float32(1 / len(mix)))
        return self._image(self._sums[:2])


def combine(levels: np.ndarray, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `Canvas.spread` gives, from its blurs at chosen pixels as (level, 2, pixel)."""
    return mix @ levels[:, 0] / (1 + mix @ levels[:, 1]), np.sqrt(levels[:, 1].mean(axis=0))


@kernel
def _blur(source: np.ndarray, target: np.ndarray, step: int) -> None:
    size, half, quarter = len(source), np.float32(0.5), np.float32(0.25)
    middle, after, out = source[step:], source[2 * step :], target[step:]
    for i in range(size - 2 * step):
        out[i] = half * middle[i] + quarter * (source[i] + after[i])
    for i in range(step):
        target[i] = half * source[i] + quarter * source[i + step]
        target[size - 1 - i] = half * source[size - 1 - i] + quarter * source[size - 1 - i - step]


@kernel
def _accumulate(layers: np.ndarray, share: float, sums: np.ndarray) -> None:
    for i in range(layers.shape[1]):
        sums[0, i] += share * layers[0, i]
    for i in range(layers.shape[1]):
        sums[1, i] += layers[1, i]
        sums[2, i] += share * layers[1, i]


@kernel
def _finish(sums: np.ndarray, per_level: float) -> None:
    for i in range(sums.shape[1]):
        sums[0, i] /= np.float32(1) + sums[2, i]
        sums[1, i] = np.sqrt(sums[1, i] * per_level)
