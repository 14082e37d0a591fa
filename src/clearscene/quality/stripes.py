"""Simulated stripes, as in Dou et al., "Directional l0 sparse modeling for image stripe noise
removal": a share of the lines is raised or lowered by one intensity."""

import numpy as np

from clearscene.errors import InputError, unknown

_AXES = {"vertical": -1, "horizontal": -2}


def add_stripes(
    image: np.ndarray,
    intensity: float,
    ratio: float,
    *,
    period: int | None = None,
    direction: str = "vertical",
    rng: np.random.Generator | int | None = None,
) -> np.ndarray:
    """A striped copy of an image whose last two axes are rows and columns. Nothing is clipped.

    Args:
        image: Every 2-D slice gets the same stripes, as from one faulty sensor. NaN stays.
        intensity: In the image's units. Half the stripes add it, and half subtract it.
        ratio: The share of the lines that are striped.
        period: The pattern repeats after this many lines. None gives non-periodic stripes.
        direction: "vertical" or "horizontal".
        rng: A generator or a seed.
    """
    if direction not in _AXES:
        raise unknown("direction", direction, _AXES)
    if not 0 <= ratio <= 1:
        raise InputError(f"ratio={ratio!r}: give the share of striped lines, from 0 to 1.")
    if period is not None and period < 1:
        raise InputError(f"period={period!r}: give a number of lines, or None for no period.")
    image = np.asarray(image)
    lines = image.shape[_AXES[direction]]
    pattern = np.zeros(period or lines, np.result_type(image.dtype, np.float32))
    striped = np.random.default_rng(rng).permutation(len(pattern))[: round(ratio * len(pattern))]
    pattern[striped[0::2]], pattern[striped[1::2]] = intensity, -intensity
    offsets = np.resize(pattern, lines)
    return image + (offsets if direction == "vertical" else offsets[:, None])
