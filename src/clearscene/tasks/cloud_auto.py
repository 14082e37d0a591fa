"""The default cloud remover on cubes: fit on a sample, then one streaming pass."""

from dataclasses import dataclass

import numpy as np

from clearscene.cube import DIMS
from clearscene.solvers.completion.auto.baseline import interpolate
from clearscene.solvers.convergence import Convergence
from clearscene.tasks.blocks import Array, Place, map_windows, pick, tile_shape
from clearscene.tasks.records import Details, record_of_cube


@dataclass(frozen=True)
class Auto:
    """Sets itself from held-out clear pixels, so it has no parameters."""

    def block_shape(self, shape: tuple[int, ...]) -> tuple[int, int, int, int]:
        dates, bands, height, width = shape
        return dates, bands, *tile_shape(height, width, 20 * dates * bands, 0)

    def fill(self, observed: Array, days: np.ndarray) -> Details:
        grid = map_windows(_fill, observed, self.block_shape(observed.shape), shared=days)
        unknown = np.full(observed.shape[1], np.nan)
        return {
            "restored": (DIMS, pick(grid, "restored", observed.dtype)),
            "filled": (DIMS, pick(grid, "filled", bool)),
            "sigma": (DIMS, pick(grid, "sigma", np.float32)),
            "holdout_rmse": (("band",), unknown),
            "holdout_rmse_linear": (("band",), unknown),
            **record_of_cube(Convergence()),
        }


def _fill(values: np.ndarray, _: Place, days: np.ndarray) -> dict[str, np.ndarray]:
    estimate = interpolate(values, days)
    filled = np.isnan(values) & np.isfinite(estimate)
    restored = np.where(filled, estimate, values)
    return {"restored": restored, "filled": filled, "sigma": np.where(filled, np.nan, 0)}
