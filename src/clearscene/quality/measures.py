"""Measures of a restoration. Each takes NumPy arrays and leaves out no data (NaN and infinities).

The last two axes are rows and columns. A measure with no data to go on is NaN.
"""

import math

import numpy as np

from clearscene.errors import InputError, unknown

_ALONG = {"vertical": -2, "horizontal": -1}
_SSIM_SIGMA, _SSIM_RADIUS = 1.5, 5


def psnr(result: np.ndarray, truth: np.ndarray, peak: float | None = None) -> float:
    """Peak signal-to-noise ratio in dB. `peak` defaults to the range of the truth."""
    result, truth = _pair(result, truth)
    error = _mean((result - truth) ** 2)
    return math.inf if error == 0 else 10 * math.log10(_peak(truth, peak) ** 2 / error)


def ssim(result: np.ndarray, truth: np.ndarray, peak: float | None = None) -> float:
    """Mean structural similarity (Wang et al. 2004), in Gaussian windows of 11 x 11 pixels."""
    from scipy.ndimage import gaussian_filter

    def blur(values: np.ndarray) -> np.ndarray:
        return gaussian_filter(values, _SSIM_SIGMA, radius=_SSIM_RADIUS, axes=(-2, -1))

    def local(values: np.ndarray) -> np.ndarray:
        return blur(np.nan_to_num(values)) / weight

    x, y = _pair(result, truth)
    weight = np.where(np.isnan(x), np.nan, blur(np.isfinite(x).astype(np.float64)))
    c1, c2 = ((k * _peak(y, peak)) ** 2 for k in (0.01, 0.03))
    mean_x, mean_y = local(x), local(y)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    luminance = (2 * product + c1) / (squares + c1)
    structure = (2 * (local(x * y) - product) + c2) / (local(x * x + y * y) - squares + c2)
    edge = _SSIM_RADIUS
    inner = [slice(edge, -edge) if n > 2 * edge else slice(None) for n in x.shape[-2:]]
    return _mean((luminance * structure)[..., inner[0], inner[1]])


def relative_stripe_error(estimated: np.ndarray, added: np.ndarray) -> float:
    """||added - estimated|| / ||added||, between the stripes that were found and the true ones."""
    estimated, added = _pair(estimated, added)
    return math.sqrt(_ratio(_mean((added - estimated) ** 2), _mean(added**2)))


def icv(patch: np.ndarray) -> float:
    """Inverse coefficient of variation: mean over standard deviation, of a patch of even ground."""
    values = _as_float(patch)
    mean = _mean(values)
    return _ratio(mean, math.sqrt(_mean((values - mean) ** 2)))


def mrd(result: np.ndarray, original: np.ndarray) -> float:
    """Mean relative deviation in percent, of a patch without stripes. Zeros are left out."""
    result, original = _pair(result, original)
    return 100 * _mean(np.abs((result - original) / np.where(original == 0, np.nan, original)))


def cross_track_profile(image: np.ndarray, direction: str = "vertical") -> np.ndarray:
    """The mean of each line that runs in `direction`. Stripes show as spikes."""
    return _means(_as_float(image), _along(direction))


def power_spectrum(image: np.ndarray, direction: str = "vertical") -> tuple[np.ndarray, np.ndarray]:
    """Frequencies across the stripes, in cycles per pixel, and the mean power at each.

    Stripes with a period of n lines show as peaks at multiples of 1 / n. Each row's mean is taken
    out, no data counts as that mean, and white noise has its variance at every frequency.
    """
    rows = np.moveaxis(_as_float(image), _along(direction), -2)
    centred = np.nan_to_num(rows - _means(rows, -1)[..., None])
    count = np.isfinite(rows).sum(axis=(-2, -1))[..., None]
    power = (np.abs(np.fft.rfft(centred)) ** 2).sum(axis=-2)
    return np.fft.rfftfreq(rows.shape[-1]), power / np.where(count, count, np.nan)


def _along(direction: str) -> int:
    if direction not in _ALONG:
        raise unknown("direction", direction, _ALONG)
    return _ALONG[direction]


def _as_float(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def _pair(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both in float64, with NaN wherever either has no data."""
    first, second = _as_float(first), _as_float(second)
    if first.shape != second.shape:
        raise InputError(
            f"The images have shapes {first.shape} and {second.shape}. Give two of one shape."
        )
    missing = np.isnan(first) | np.isnan(second)
    return np.where(missing, np.nan, first), np.where(missing, np.nan, second)


def _peak(truth: np.ndarray, peak: float | None) -> float:
    known = truth[np.isfinite(truth)]
    return float(peak or (known.size and np.ptp(known)) or 1.0)


def _means(values: np.ndarray, axis: int | None) -> np.ndarray:
    """`np.nanmean`, without its warning for lines that hold no data."""
    count = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count, count, np.nan)


def _mean(values: np.ndarray) -> float:
    return float(_means(values, None))


def _ratio(top: float, bottom: float) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.divide(top, bottom))
