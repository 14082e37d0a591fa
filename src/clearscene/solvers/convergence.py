"""What an iterative solver says of its own run."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

HISTORY_POINTS = 32


@dataclass(frozen=True)
class Convergence:
    """The stopping measure after each iteration, and whether the stopping rule came to hold.

    The default stands for a direct method.
    """

    residuals: np.ndarray = field(default_factory=lambda: np.empty(0))
    converged: bool = True

    @property
    def iterations(self) -> int:
        return len(self.residuals)

    def summary(self) -> dict[str, np.ndarray]:
        """The record at a fixed size: `residual` is sampled evenly from first iteration to last."""
        residual = np.full(HISTORY_POINTS, np.nan, np.float32)
        if self.iterations:
            picks = np.linspace(0, self.iterations - 1, HISTORY_POINTS).round().astype(int)
            residual[:] = np.asarray(self.residuals)[picks]
        return {
            "iterations": np.array(self.iterations, np.int32),
            "converged": np.array(self.converged),
            "residual": residual,
        }


def slowest(records: Iterable[Convergence]) -> Convergence:
    """The record that speaks for several blocks: one that failed, or else the longest."""
    return max(records, key=lambda r: (not r.converged, r.iterations), default=Convergence())
