"""The three steps of the default destriper."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from clearscene.solvers.convergence import Convergence
from clearscene.solvers.stripes.model import Profile, Scene


@dataclass(frozen=True)
class Auto:
    """One offset for each line, from the median step between neighbours."""

    summary_halo = 1
    halo = 0
    bytes_per_pixel = 40

    def summarise(self, block: np.ndarray, scene: Scene) -> np.ndarray:
        steps = np.nan_to_num(np.diff(block, axis=1, prepend=block[:, :1]))
        return np.median(steps, axis=0)[:, None]

    def profile(self, summaries: np.ndarray, scene: Scene) -> Profile:
        level = np.cumsum(summaries[:, 0])
        offsets = level - ndimage.median_filter(level, 11)
        return Profile(offsets, striped_lines=int(np.count_nonzero(offsets)))

    def remove(
        self, block: np.ndarray, columns: slice, profile: Profile, scene: Scene
    ) -> tuple[np.ndarray, Convergence]:
        return np.zeros_like(block) + profile.lines[columns].astype(np.float32), Convergence()
