"""Filling one block: every pixel from its history, then every image from its clear pixels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from clearscene.solvers.completion.auto.histories import Scaling
from clearscene.solvers.completion.auto.neighbours import Canvas
from clearscene.solvers.completion.auto.pixels import PixelModel
from clearscene.solvers.jit import kernel

# A run of pixels is long enough for matrix products and short enough to stay in the cache.
_RUN_VALUES, _SHORTEST_RUN, _LONGEST_RUN = 2**16, 64, 512
_FULL = 255


@dataclass(frozen=True)
class Spreading:
    """The blurs' `steps` and `mix`, and the correction's `gain`.

    Sigma is multiplied by `width`, for each (date, band), and by 1 - `relief` x support.
    """

    steps: np.ndarray
    mix: np.ndarray
    gain: float
    relief: float
    width: np.ndarray


@dataclass(frozen=True)
class Model:
    scaling: Scaling
    pixel: PixelModel
    spreading: Spreading


@dataclass(frozen=True)
class Draft:
    """A block before its neighbours are used, as (date, band, y, x) in the caller's order.

    Where `state` is 0 the observation stays, and `value` and `second` are its residual and weight.
    Elsewhere they are an estimate and its variance, and `state` / 255 is the neighbours' share.
    """

    value: np.ndarray
    second: np.ndarray
    state: np.ndarray

    def evidence(self, date: int, band: int) -> tuple[np.ndarray, np.ndarray]:
        """One image's residuals and their weights."""
        return self.value[date, band], self.second[date, band] * (self.state[date, band] == 0)


def draft_block(values: np.ndarray, scaling: Scaling, model: PixelModel) -> Draft:
    draft = Draft(*(np.zeros(values.shape, kind) for kind in (np.float32, np.float32, np.uint8)))
    flat = (*values.shape[:2], -1)
    targets = [array.reshape(flat) for array in (draft.value, draft.second, draft.state)]
    series = values.reshape(flat)
    for chosen, pixels in _runs(series, model):
        unbroken = pixels[-1] - pixels[0] == len(pixels) - 1
        where = slice(pixels[0], pixels[-1] + 1) if unbroken else pixels
        histories = scaling.standardise(series[..., where] if unbroken else series.take(pixels, 2))
        found = chosen.estimate(histories)
        missing = np.isnan(series[..., where])[scaling.order]
        wanted = (missing | found.rejected) & histories.seen.any(axis=0)
        share = (1 + (_FULL - 1) * found.unexplained).astype(np.uint8)
        _choose(wanted.ravel(), found.values.ravel(), found.residual.ravel())
        _choose(wanted.ravel(), found.variance.ravel(), found.weights.ravel())
        parts = (found.residual, found.weights, wanted * share)
        for target, part in zip(targets, parts, strict=True):
            target[scaling.order if unbroken else slice(None), :, where] = (
                part if unbroken else part[np.argsort(scaling.order)]
            )
    return draft


def _runs(series: np.ndarray, model: PixelModel) -> Iterator[tuple[PixelModel, np.ndarray]]:
    """Runs of pixels that were ever seen. Those often seen in only some bands go band by band."""
    dates, bands, pixels = series.shape
    some, whole = np.zeros((2, pixels), np.int32)
    for image in series:
        seen = np.isfinite(image)
        some += seen.any(axis=0)
        whole += seen.all(axis=0)
    patchy = 3 * whole < 2 * some
    length = min(max(_RUN_VALUES // (dates * bands) // 64 * 64, _SHORTEST_RUN), _LONGEST_RUN)
    for split, members in ((False, (some > 0) & ~patchy), (True, patchy)):
        indices = np.flatnonzero(members)
        for first in range(0, len(indices), length):
            yield model.split() if split else model, indices[first : first + length]


def fill_block(values: np.ndarray, core: tuple[slice, ...], model: Model) -> dict[str, np.ndarray]:
    """`restored`, `filled` and `sigma` for the rows and columns `core` of (date, band, y, x)."""
    draft = draft_block(values, model.scaling, model.pixel)
    shape = values[..., *core].shape
    # Each finished image overwrites drafts that are done with, which saves 9 bytes a value.
    restored, sigma, filled = (
        array.ravel()[: np.prod(shape)].reshape(shape)
        for array in (draft.value, draft.second, draft.state.view(bool))
    )
    if values.dtype != restored.dtype:
        restored = np.empty(shape, values.dtype)
    canvas = Canvas(*values.shape[2:], model.spreading.steps)
    for at in np.ndindex(shape[:2]):
        wanted = draft.state[at][core] > 0
        image, error = values[at][core], np.float32(0)
        if wanted.any():
            estimate, error = _finish_image(draft, at, core, model, canvas)
            image, error = np.array(image, order="C"), error * wanted
            scale, centre = (
                s[at[1]].astype(image.dtype) for s in (model.scaling.scale, model.scaling.centre)
            )
            _choose(wanted.ravel(), (estimate * scale + centre).ravel(), image.ravel())
        restored[at], sigma[at], filled[at] = image, error, wanted
    return {"restored": restored, "filled": filled, "sigma": sigma}


def _finish_image(
    draft: Draft, at: tuple[int, ...], core: tuple[slice, ...], model: Model, canvas: Canvas
) -> tuple[np.ndarray, np.ndarray]:
    """The standardised estimate, and its error in the band's units."""
    spreading, (date, band) = model.spreading, at
    estimate = draft.value[at][core]
    error = np.sqrt(draft.second[at][core])
    error *= np.float32(spreading.width[at] * model.scaling.scale[band])
    residual, weights = draft.evidence(date, band)
    if weights.any():
        correction, support = canvas.spread(residual, weights, spreading.mix)[:, *core]
        gain = draft.state[at][core] * np.float32(spreading.gain / _FULL)
        estimate = estimate + gain * correction
        error *= 1 - np.float32(spreading.relief) * support
    return estimate, error


@kernel
def _choose(wanted: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    """`np.copyto` with a mask, several times faster on a ragged one."""
    for i in range(len(target)):
        new, old = source[i], target[i]
        target[i] = new if wanted[i] else old
