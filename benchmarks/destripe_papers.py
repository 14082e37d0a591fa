"""The papers' destripers: speed against plain float64 NumPy, and the accuracy of every method."""

import sys
import time
from itertools import islice
from pathlib import Path

import numpy as np
import xarray as xr
from harness import DATA, best_time, table

import clearscene as cs
from clearscene.quality.measures import psnr
from clearscene.quality.stripes import add_stripes
from clearscene.solvers.stripes.l0 import L0
from clearscene.solvers.stripes.scad import Scad
from clearscene.solvers.stripes.scaling import find_scale, sample_block
from clearscene.tasks.destripe import METHODS

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from stripes_reference import ground, l0_iterates, scad_iterates

SIDE = 400
SLACK_DB = 0.5
PATIENCE_SECONDS = 20


def scenes():
    """The middle of each real scene's first band within 0..1, or simulated ground without them."""
    paths = sorted((DATA / "scenes").glob("*.tif"))
    if not paths:
        print("The real imagery is absent, so the ground is simulated.")
        return [ground(SIDE, SIDE, seed) for seed in range(4)]
    found = []
    for path in paths:
        band = cs.open_cube(path).isel(band=0).squeeze().values
        side = min(SIDE, *band.shape)
        top, left = ((extent - side) // 2 for extent in band.shape)
        crop = band[top : top + side, left : left + side]
        found.append((crop - np.nanmin(crop)) / (np.nanmax(crop) - np.nanmin(crop)))
    return found


def destripe(image, method, **options):
    cube = xr.DataArray(image.astype("f4"), dims=("y", "x"))
    return cs.destripe(cube, method, direction="vertical", **options)


def plain(method, image):
    """The same model and parameters from s = 0: the restored image after each iteration."""
    low, span = find_scale([sample_block(image, (0, 0), image.shape)])
    scaled, start = (image.astype("f8") - low) / span, np.zeros(image.shape)
    if method == "l0":
        m = L0()
        stripes = l0_iterates(scaled, start, m.lam, m.mu, m.beta1, m.beta2, m.beta3, m.beta4)
    else:
        m = Scad()
        stripes = scad_iterates(scaled, start, m.lambda1, m.lambda2, m.group_weight(len(image)))
    return (image - span * s for s in islice(stripes, 0, None, 10))


def race(method, clean):
    """Ours runs to its own stopping rule. The plain one is stopped as soon as it is as good."""
    image = add_stripes(clean, 50 / 255, 0.2, rng=1)
    found = destripe(image, method, details=True)
    ours, goal = best_time(lambda: destripe(image, method)), psnr(found.restored, clean, 1)
    seconds, best, count, iterates = 0.0, 0.0, -9, plain(method, image)
    while best < goal - SLACK_DB and seconds < PATIENCE_SECONDS:
        start = time.perf_counter()
        restored = next(iterates)
        seconds, count = seconds + time.perf_counter() - start, count + 10
        best = max(best, psnr(restored, clean, 1))
    return (
        f"`{method}`",
        f"{goal:.1f} dB, {int(found.iterations)} iterations, {ours:.2f} s",
        f"{best:.1f} dB, {count} iterations, {seconds:.1f} s",
        f"{'' if best >= goal - SLACK_DB else 'over '}{seconds / ours:.0f}x",
    )


def accuracy(method, grounds):
    row, start = [f"`{method}`"], time.perf_counter()
    for period in (10, None):
        rng = np.random.default_rng(0)
        images = [add_stripes(clean, 50 / 255, 0.2, period=period, rng=rng) for clean in grounds]
        scores = [psnr(destripe(a, method), b, 1) for a, b in zip(images, grounds, strict=True)]
        row.append(f"{np.minimum(scores, 70).mean():.1f}")
    return *row, f"{(time.perf_counter() - start) / (2 * len(grounds)):.2f}"


def main():
    grounds = scenes()
    for method in METHODS:
        destripe(add_stripes(grounds[0][:64, :64], 0.2, 0.2, rng=0), method)
    table(
        ["Method", "clearscene", "Plain float64 NumPy", "Speed-up"],
        (race(method, grounds[0]) for method in ("l0", "scad")),
    )
    table(
        ["Method", "Periodic (dB)", "Non-periodic (dB)", "Seconds a scene"],
        (accuracy(method, grounds) for method in METHODS),
    )


if __name__ == "__main__":
    main()
