"""Simulated impulse noise, for tests, benchmarks and the demo."""

import numpy as np

from clearscene.errors import InputError, unknown

KINDS = ("salt-and-pepper", "random-valued")


def add_impulses(
    image: np.ndarray,
    share: float,
    kind: str = "salt-and-pepper",
    rng: np.random.Generator | int | None = None,
    limits: tuple[float, float] | None = None,
) -> np.ndarray:
    """A copy of `image` in which each valid pixel is replaced with probability `share`.

    Salt and pepper takes either of `limits`, and random-valued noise any value between them. They
    default to the extremes of each 2-D slice over the last two axes.
    """
    if kind not in KINDS:
        raise unknown("kind of impulse noise", kind, KINDS)
    if not 0 <= share <= 1:
        raise InputError(f"The share of impulses is {share}. Give one between 0 and 1.")
    rng = np.random.default_rng(rng)
    valid = np.isfinite(image)
    data = np.where(valid, image, np.nan)
    low, high = limits or (f.reduce(data, (-2, -1), keepdims=True) for f in (np.fmin, np.fmax))
    hit = (rng.random(image.shape) < share) & valid
    draw = rng.random(image.shape)
    salt_or_pepper = np.where(draw < 0.5, low, high)
    values = salt_or_pepper if kind == "salt-and-pepper" else low + draw * (high - low)
    return np.where(hit, values, image).astype(image.dtype)
