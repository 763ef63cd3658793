"""Measure the numbers that predict what a deconvolution with edges costs by iteration.

    python benchmarks/fit_edges.py [cases]

It solves random problems by "border" and by "cg", and prints each number of
`border/route.py`, `preconditioning.py` and `conjugate_gradients.py` beside the one in use. Last
comes the time that the planner's choice between the two loses against the faster one.
"""

import math
import sys
import time
import warnings
from contextlib import suppress
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.optimize
from planner import shake
from targets import decaying_noise, noise

import structops as so
from structops.inverse.least_squares import conjugate_gradients, preconditioning
from structops.inverse.least_squares.border import route as border
from structops.linalg import costs

RTOL = 1e-8
# Conjugate gradients stop here, and the rest of their run is extrapolated.
MOST_STEPS = 400
EDGES = [("same", "zero"), ("valid", "zero"), ("same", "reflect")] * 2 + [("full", "zero")]


class Measured(NamedTuple):
    seconds: float
    steps: float


class Case(NamedTuple):
    route: border.Border
    border: Measured
    cg: Measured
    plain: Measured  # Without the preconditioner


def kernels(taps, ndim):
    """A shake, a disc, a lopsided disc, a tilted Gaussian and a streak."""
    lags = np.indices((taps,) * ndim) - (taps - 1) / 2
    squares = (lags**2).sum(axis=0)
    disc = 1.0 * (squares <= 0.9 * (taps / 2) ** 2)
    tilted = np.exp(-18 * (squares + lags[0] * lags[1]) / taps**2)
    streak = np.exp(-((lags[0] - 0.6 * lags[1]) ** 2) - (lags[2:] ** 2).sum(axis=0))
    return [shake(taps, ndim), disc, disc * np.linspace(1, 1.1, taps), tilted, streak]


def problems(count):
    rng = np.random.default_rng(0)
    for number in range(count):
        ndim = 3 if number % 8 == 7 else 2
        taps = rng.choice([3, 5, 9, 15, 25, 41] if ndim == 2 else [3, 5, 7])
        side = max(rng.choice([64, 128, 256, 512] if ndim == 2 else [24, 40, 64]), 3 * taps)
        kernel = kernels(taps, ndim)[rng.integers(5)]
        mode, boundary = EDGES[rng.integers(len(EDGES))]
        A = so.Convolution(kernel / kernel.sum(), (side,) * ndim, mode, boundary=boundary)
        penalty = rng.choice([None, None, "gradient", "gradient", "laplacian"])
        yield A, {"reg": 10.0 ** -rng.integers(6), "penalty": penalty, "rtol": RTOL}


def measured(A, method, **options):
    y = A @ noise(*A.dims) + 1e-3 * noise(*A.dimsd, seed=1)
    start = time.process_time()
    solution = so.lstsq(A, y, method=method, maxiter=MOST_STEPS, **options)
    seconds = time.process_time() - start
    stretch = 1 if solution.converged else math.log(RTOL) / math.log(min(solution.history[-1], 0.1))
    return Measured(stretch * seconds, stretch * solution.iterations)


def cases(count):
    for A, options in problems(count):
        with mock.patch.object(border.Border, "offers", wraps=border.Border.offers) as offers:
            choice = so.plan(A, **options).method
        if choice not in ("border", "cg"):
            continue
        for route in border.Border.offers(*offers.call_args.args):
            with mock.patch.object(preconditioning.Preconditioning, "applies", lambda _: False):
                plain = measured(A, "cg", **options)
            with suppress(np.linalg.LinAlgError):  # The border may give up.
                by_border, by_cg = (measured(A, name, **options) for name in ("border", "cg"))
                yield Case(route, by_border, by_cg, plain)


def report(name, found, in_use):
    print(f"{name:<18}{found:9.2g}   in use: {in_use:.2g}")


def fit_seconds(found):
    """Fit the times on the scale of `linalg/costs.py`, as conjugate gradients show it."""
    scale = np.median(
        [case.cg.seconds / (case.cg.steps + 4) / case.route.step_cost for case in found]
    )
    rows = []
    for route, (seconds, steps), *_ in found:
        torus = route._torus
        turns = steps * len(torus.grid)
        products = costs.matmul(np.dtype(float), 1, sum(torus.thin_widths), math.prod(torus.grid))
        terms = [1, torus.entries, turns, turns * torus.samples, route.step_cost, turns * products]
        rows.append(np.array(terms) * scale / seconds)
    rows = np.array(rows)
    fitted, _ = scipy.optimize.nnls(rows[:, :-1], 1 - rows[:, -1])
    report("_SETUP.overhead", fitted[0], border._SETUP.overhead)
    report("_SETUP.rate", fitted[1], border._SETUP.rate)
    report("_TURN.overhead", fitted[2], border._TURN.overhead)
    report("_TURN.rate", fitted[3], border._TURN.rate)
    report("_GRID_STEPS", fitted[4], border._GRID_STEPS)


def fit_steps(found):
    rates, gains = [], {False: [], True: []}
    for case in found:
        route = case.route
        rates.append(case.plain.steps / math.sqrt(route.conditioning.estimate) / math.log(2 / RTOL))
        own = preconditioning.Preconditioning(route.equations, route.reg)
        gains[own._reflects and not own._is_nearly_even].append(case.plain.steps / case.cg.steps)
    report("_STEP_RATE", np.median(rates), conjugate_gradients._STEP_RATE)
    report("_USUAL_GAIN", np.median(gains[False]), preconditioning._USUAL_GAIN)
    report("_UNEVEN_GAIN", np.median(gains[True]), preconditioning._UNEVEN_GAIN)

    beyond_outliers = []
    for taps in (5, 11, 31, 101):
        for mode, outliers in (("full", math.sqrt(taps)), ("same", taps / 2)):
            A = so.Convolution(decaying_noise(taps), 5000, mode)
            solution = so.lstsq(A, noise(A.shape[0]), reg=1e-4 * taps, method="cg")
            beyond_outliers.append(solution.iterations - outliers)
    report("_INTERIOR_STEPS", np.median(beyond_outliers), preconditioning._INTERIOR_STEPS)


def losses_at(found, factor):
    """The time of the planner's choice over the least time, with this `_STEP_FACTOR`."""
    losses = []
    for route, by_border, by_cg, _ in found:
        extra = (factor - border._STEP_FACTOR) * math.sqrt(route.steps) * route._sweep_cost
        cg_cost = (route.steps + conjugate_gradients._OVERHEAD_STEPS) * route.step_cost
        chosen = by_border if route.cost + extra < cg_cost else by_cg
        losses.append(chosen.seconds / min(by_border.seconds, by_cg.seconds))
    return np.array(losses)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        found = list(cases(int(sys.argv[1]) if sys.argv[1:] else 250))
    fit_seconds(found)
    fit_steps(found)
    best = min(np.arange(1, 4, 0.1), key=lambda factor: np.log(losses_at(found, factor)).mean())
    report("_STEP_FACTOR", best, border._STEP_FACTOR)
    losses = losses_at(found, border._STEP_FACTOR)
    print(
        f"Over {len(found)} problems the choice takes {np.exp(np.log(losses).mean()):.2f} times "
        f"the least time on average, over 1.25 times in {np.sum(losses > 1.25)}, and at worst "
        f"{losses.max():.1f} times."
    )
