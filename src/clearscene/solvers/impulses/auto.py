"""The default: find the impulses, and restore those pixels alone."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from clearscene.solvers.convergence import Convergence
from clearscene.solvers.impulses.sample import Sample


@dataclass(frozen=True)
class Auto:
    halo: ClassVar[int] = 32
    bytes_per_pixel: ClassVar[int] = 100

    def fit(self, sample: Sample) -> tuple[float, float]:
        return sample.low, sample.high

    def restore(
        self, image: np.ndarray, noise: tuple[float, float]
    ) -> tuple[np.ndarray, np.ndarray, Convergence]:
        from scipy import ndimage

        extreme = np.isin(image, noise)
        good = np.isfinite(image) & ~extreme
        count = ndimage.uniform_filter(good.astype("f8"), 3)
        total = ndimage.uniform_filter(np.where(good, image, 0.0), 3)
        impulses = extreme & (count > 0.3)
        mean = total / np.maximum(count, 0.1)
        return np.where(impulses, mean, image).astype(image.dtype), impulses, Convergence()
