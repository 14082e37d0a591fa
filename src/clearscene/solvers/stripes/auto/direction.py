"""Which way the stripes run."""

from collections.abc import Sequence

import numpy as np


def stripes_are_vertical(patches: Sequence[np.ndarray]) -> bool:
    """Whether the patches hold more line structure down their columns than along their rows."""
    return sum(_line_energy(p) for p in patches) >= sum(_line_energy(p.T) for p in patches)


def _line_energy(patch: np.ndarray) -> float:
    curvature = np.nan_to_num(np.diff(patch[:: max(1, len(patch) // 64)], 2, axis=1))
    return float(np.mean(np.median(curvature, axis=0) ** 2)) if curvature.size else 0.0
