"""Toeplitz matrices on which fast solvers are known to fail: each gives (c, r)."""

import numpy as np


def from_reflections(reflections):
    """The autocorrelation with these reflection coefficients, by the recursion run backward."""
    c, a, error = [1.0], np.zeros(0), 1.0
    for k in reflections:
        c.append(k * error + a @ c[:0:-1])
        a, error = np.append(a - k * a[::-1], k), error * (1 - k * k)
    return np.array(c)


def hard_families(n):
    rng, k = np.random.default_rng(n), np.arange(n)
    c, r = rng.standard_normal((2, n))
    first = np.eye(1, n)[0]

    def with_start(column, *start):
        return np.concatenate([start, column[len(start) :]])

    return {
        "gaussian": (np.exp(-((k / 20) ** 2) / 2) + 1e-10 * first, None),
        "prolate": (np.sinc(k / 2) / 2 + 1e-10 * first, None),
        "biharmonic": (with_start(0 * c, 6, -4, 1), None),
        "random": (c, r),
        "tiny diagonal": (with_start(c, 1e-14), r),
        "zero diagonal": (with_start(c, 0), r),
        "geometric, tiny diagonal": (with_start(0.5**k, 1e-14), None),
        "distance": (1.0 * k, None),
        "nearly singular second minor": (with_start(c, 1, 1 - 1e-13), None),
        "every odd minor singular": (np.eye(1, n - n % 2, 1)[0], None),
        "cyclic shift": (np.eye(1, n, 1)[0], np.eye(1, n, n - 1)[0]),
        "reflections": (from_reflections(rng.uniform(-0.5, 0.5, 127)), None),
    }
