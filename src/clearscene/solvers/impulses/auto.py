"""The default: find the impulses, and restore those pixels alone."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from clearscene.solvers.convergence import Convergence, slowest
from clearscene.solvers.impulses.filling import fill, first_guess
from clearscene.solvers.impulses.levels import scattered, to_unit
from clearscene.solvers.impulses.outliers import judge
from clearscene.solvers.impulses.prior import bordered, unbordered
from clearscene.solvers.impulses.sample import Sample
from clearscene.solvers.impulses.survey import Survey
from clearscene.solvers.impulses.tiles import tiles

_TILE = 400
_MARGIN = 16


@dataclass(frozen=True)
class Auto:
    """Detect, then inpaint. It has no parameters."""

    halo: ClassVar[int] = 32
    bytes_per_pixel: ClassVar[int] = 140

    def fit(self, sample: Sample) -> Survey:
        return Survey.of(sample)

    def restore(
        self, image: np.ndarray, survey: Survey
    ) -> tuple[np.ndarray, np.ndarray, Convergence]:
        """The image without its impulses, where they were, and the slowest solve's record."""
        restored, impulses, records = image.copy(), np.zeros(image.shape, bool), []
        gaps = scattered(image, survey.levels)
        for window, core, trim in tiles(image.shape, _TILE, _MARGIN):
            if survey.density is None and not gaps[core].any():
                continue
            x, found, record = _restore_tile(image[window], gaps[window], survey)
            values = x[trim].astype(image.dtype) * survey.spread + survey.centre
            restored[core] = np.where(
                found[trim], values.clip(survey.low, survey.high), image[core]
            )
            impulses[core] = found[trim] & (restored[core] != image[core])
            records.append(record)
        return restored, impulses, slowest(records)


def _restore_tile(
    image: np.ndarray, gaps: np.ndarray, survey: Survey
) -> tuple[np.ndarray, np.ndarray, Convergence]:
    valid, gaps = bordered(np.isfinite(image)), bordered(gaps)
    observed = bordered(to_unit(image, survey.centre, survey.spread))
    x = first_guess(observed, valid & ~gaps)
    unknown, doubt = gaps, None
    if survey.density is not None:
        verdict = judge(x, valid, gaps, survey.density, survey.floor)
        unknown, doubt = verdict.impulses, verdict.doubt
        x = np.where(unknown, verdict.predicted, x)
    record = fill(x, valid, unknown, survey.floor, survey.correction)
    if doubt is not None:
        x += np.where(unknown & ~gaps, (1 - doubt) * (observed - x), 0)
    return unbordered(x), unbordered(unknown), record
