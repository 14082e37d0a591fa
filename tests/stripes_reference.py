"""Scenes with stripes, and the papers' algorithms in plain float64 NumPy."""

import numpy as np
from scipy import fft, ndimage


def ground(height, width, seed=0):
    """Smooth land, a little texture and a dark lake, within 0..1."""
    rng = np.random.default_rng(seed)
    land, lake = (ndimage.gaussian_filter(rng.normal(size=(height, width)), s) for s in (3, 8))
    land = 0.6 + 0.08 * land / land.std() - 0.35 * (lake > np.quantile(lake, 0.8))
    return np.clip(land + rng.normal(0, 0.004, land.shape), 0.02, 1)


def forward(values, axis):
    """Forward differences, 0 at the far edge."""
    return np.diff(values, axis=axis, append=np.take(values, [-1], axis))


def adjoint(values, axis):
    return -np.diff(values, axis=axis, prepend=0)


def shrink(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def shrink_columns(values, thresholds):
    return values * np.maximum(
        1 - thresholds / np.maximum(np.linalg.norm(values, axis=0), 1e-30), 0
    )


def l0_iterates(b, s, lam, mu, beta1, beta2, beta3, beta4):
    """Dou et al.'s Algorithm 1, one variable at a time."""
    pi1, pi2, pi3, pi4 = np.zeros((4, *b.shape))
    v, kappa = np.ones_like(b), 0.99 / (4 * beta1 + beta2 + 4 * beta3)
    along, across = forward(s, 0), forward(b - s, 1)
    while True:
        h = shrink(beta1 * along + pi1, pi4 * v) / (beta1 + beta4 * v**2)
        z = shrink(s + pi2 / beta2, mu / beta2)
        w = shrink(across + pi3 / beta3, lam / beta3)
        v = np.clip((1 - pi4 * np.abs(h)) / (beta4 * h**2 + 1e-30), 0, 1)
        gradient = adjoint(pi1 + beta1 * (along - h), 0) - adjoint(pi3 + beta3 * (across - w), 1)
        s = s - kappa * (gradient + pi2 + beta2 * (s - z))
        along, across = forward(s, 0), forward(b - s, 1)
        pi1 += beta1 * (along - h)
        pi2 += beta2 * (s - z)
        pi3 += beta3 * (across - w)
        pi4 += beta4 * v * np.abs(h)
        yield s


def scad(t, lam, alpha=3.7):
    """Fan and Li's penalty."""
    t = np.abs(t)
    middle = (2 * alpha * lam * t - t**2 - lam**2) / (2 * (alpha - 1))
    return np.select([t <= lam, t <= alpha * lam], [lam * t, middle], (alpha + 1) * lam**2 / 2)


def scad_objective(f, s, lambda1, lambda2, lambda3):
    terms = (forward(s, 0), lambda1), (forward(f - s, 1), lambda2)
    return sum(scad(*term).sum() for term in (*terms, (np.linalg.norm(s, axis=0), lambda3)))


def _q_slope(t, lam, alpha=3.7):
    return np.sign(t) * np.clip((np.abs(t) - lam) / (alpha - 1), 0, lam)


def scad_iterates(f, s, lambda1, lambda2, lambda3, sigma_tilde=10.0, inner=20):
    """The inner iterates of proximal majorization-minimization.

    The dual ADMM's prox is a loop over pixels, which NumPy cannot vectorise. So this takes the
    paper's other inner solver, the primal ADMM, which is all array operations and a DCT.
    """
    beta1, beta2, beta3 = np.array([200, 0.5, 0.3]) * lambda2 / 0.02
    along, across = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in f.shape)
    spectrum = beta1 * along[:, None] + beta2 * across + beta3 + 1 / sigma_tilde
    p, q, r = np.zeros((3, *f.shape))
    edges, dy, dx = forward(f, 1), forward(s, 0), forward(f - s, 1)
    while True:
        pull = s / sigma_tilde + adjoint(_q_slope(dy, lambda1), 0)
        pull -= adjoint(_q_slope(dx, lambda2), 1)
        weights = lambda3 - _q_slope(np.linalg.norm(s, axis=0), lambda3)
        for _ in range(inner):
            h = shrink(dy + p, lambda1 / beta1)
            w = shrink(dx + q, lambda2 / beta2)
            v = shrink_columns(s + r, weights / beta3)
            right = beta1 * adjoint(h - p, 0) + beta2 * adjoint(edges - w + q, 1) + beta3 * (v - r)
            s = fft.idctn(fft.dctn(right + pull) / spectrum)
            dy, dx = forward(s, 0), forward(f - s, 1)
            p, q, r = p + dy - h, q + dx - w, r + s - v
            yield s * v.any(axis=0)
