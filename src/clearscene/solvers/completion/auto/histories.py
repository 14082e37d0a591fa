"""Pixels' histories in the model's form: in order of time, standardised, in single precision."""

from dataclasses import dataclass

import numpy as np

# Keeps squares of squares finite when a fill value was left unmasked.
_LIMIT = 1e4


@dataclass(frozen=True)
class Histories:
    """`values` and `seen` are (date, band, pixel). Values that were not seen are 0."""

    values: np.ndarray
    seen: np.ndarray

    def clear(self, joint: bool) -> np.ndarray:
        """1 for each (unit, pixel) that was seen: whole dates if `joint`, else single bands."""
        units = self.seen.all(axis=1) if joint else self.seen.reshape(-1, self.seen.shape[-1])
        return units.astype(np.float32)

    def without(self, hidden: np.ndarray) -> "Histories":
        """With the (date, pixel) pairs in `hidden` turned into gaps."""
        seen = self.seen & ~hidden[:, None]
        return Histories(self.values * seen, seen)

    def first(self, pixels: int) -> "Histories":
        return Histories(self.values[..., :pixels].copy(), self.seen[..., :pixels].copy())


@dataclass(frozen=True)
class Scaling:
    """The `order` that sorts the dates, and each band's `centre` and `scale`."""

    order: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, sample: np.ndarray, days: np.ndarray) -> "Scaling":
        """The median, and a quarter of the 1 to 99% range: about one standard deviation."""
        centre, scale = np.zeros(sample.shape[1]), np.ones(sample.shape[1])
        for band in range(sample.shape[1]):
            values = sample[:, band][np.isfinite(sample[:, band])].astype(float)
            if len(values):
                low, centre[band], high = np.percentile(values, [1, 50, 99])
                flat = 1e-3 * abs(centre[band]) or 1.0
                scale[band] = (high - low) / 4 or np.ptp(values) / 4 or flat
        return cls(np.argsort(days, kind="stable"), centre, scale)

    def standardise(self, values: np.ndarray) -> Histories:
        """From (date, band, pixel) in the caller's order and units."""
        values = values[self.order]
        seen = np.isfinite(values)
        with np.errstate(over="ignore"):
            values -= self.centre[:, None].astype(values.dtype)
            values /= self.scale[:, None].astype(values.dtype)
        # fmax turns NaN into a number without the branch that `where` would take.
        np.fmin(np.fmax(values, -_LIMIT, out=values), _LIMIT, out=values)
        values *= seen
        return Histories(np.ascontiguousarray(values, np.float32), np.ascontiguousarray(seen))
