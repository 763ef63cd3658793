"""Does `method="auto"` pick the winner? It races every method that can be forced, on a grid.

    python benchmarks/planner.py [edges]

With "edges" it races only the deconvolutions that the edge-correcting routes compete for.
"""

import sys
import warnings
from functools import partial

import numpy as np
import scipy.signal
from harness import Result, race, seconds
from targets import (
    covariance_blocks,
    decaying_noise,
    disc,
    generators,
    noise,
    ricker,
    row,
    slow,
    unit_gain,
)

import structops as so
from structops.solvers.factorisations.catalogue import factorisations_of

# Methods whose estimated cost is this many times the least are not raced: they could take hours.
HOPELESS = 12


def square(name, build, b):
    costs = {name: method.cost for name, method in factorisations_of(build()).items()}
    forced = [method for method, cost in costs.items() if cost < HOPELESS * min(costs.values())]
    forced.append("cg" if build()._hermitian else "gmres")

    def call(method):
        return so.solve(build(), b, method=method, maxiter=None if method == "auto" else 150)

    return name, call, forced


def deconvolution(name, kernel, dims, mode, reg, count=1, **options):
    kernel = unit_gain(kernel)
    y = scipy.signal.fftconvolve(noise(count, *dims), kernel[None], mode, range(1, len(dims) + 1))
    y += 1e-3 * noise(*y.shape, seed=1)
    boundary = options.pop("boundary", "zero")
    options |= {"reg": reg, "rtol": 1e-8}
    A = so.Convolution(kernel, dims, mode, boundary=boundary)
    routes = so.plan(A, nrhs=count, **options).alternatives
    forced = {route.method for route in routes if route.cost < HOPELESS * routes[0].cost}
    options |= {"boundary": boundary, "axes": tuple(range(1, len(dims) + 1))}
    name = f"{name}, {' x '.join(map(str, dims))}, {mode}, reg {reg:g}"
    if boundary == "reflect":
        name += ", reflecting"
    if "penalty" in options:
        name += f", {options['penalty']} penalty"

    def call(method):
        return so.deconvolve(y, kernel, mode, method=method, **options)

    return name + f", {count} traces" * (count > 1), call, sorted(forced)


def blocks_and_ranks():
    for n, p in ((100, 2), (3000, 2), (100, 4), (600, 4), (8192, 4), (60, 12), (500, 12)):
        for count in (1, 10):
            build = partial(so.BlockToeplitz, covariance_blocks(n, p))
            yield square(f"{n} blocks of {p} x {p}, {count} columns", build, noise(n * p, count))
    for n, rank in ((500, 4), (8192, 2), (8192, 4), (3000, 12)):
        for count in (1, 10):
            build = partial(so.ToeplitzLike, *generators(n, rank))
            yield square(f"rank {rank}, n = {n}, {count} columns", build, noise(n, count))


def shake(taps, ndim=2):
    """The path of a shaking hand, which spans this many taps on each axis."""
    path = noise(ndim, 60, seed=taps + 1).cumsum(axis=1)
    path -= path.min(axis=1, keepdims=True)
    path *= (taps - 1) / path.max(axis=1, keepdims=True)
    kernel = np.zeros((taps,) * ndim)
    np.add.at(kernel, tuple(path.round().astype(int)), 1)
    return kernel


def problems_with_edges():
    """On both sides of where the routes that correct a periodic problem begin to pay."""
    zero, unknown = {"mode": "same"}, {"mode": "valid"}
    mirrored = {"mode": "same", "boundary": "reflect"}
    smooth = {"penalty": "gradient"}
    for side, taps, reg, options in [
        (128, 3, 1e-1, zero),
        (128, 3, 1e-6, unknown),
        (128, 9, 1e-3, mirrored),
        (128, 41, 1e-1, zero | smooth),
        (256, 15, 1e-2, unknown | smooth),
        (256, 41, 1e-1, mirrored),
        (512, 5, 1e-2, mirrored | smooth),
        (1024, 9, 1, zero),
    ]:
        yield deconvolution(f"shake of {taps}", shake(taps), (side, side), reg=reg, **options)
    lopsided = disc() * np.linspace(1, 1.1, 15)
    yield deconvolution("lopsided disc", lopsided, (256, 256), reg=1e-4, **mirrored)
    for options in (zero, unknown):
        yield deconvolution("shake of 5", shake(5, ndim=3), (40, 40, 40), reg=1e-2, **options)
    for taps, n, reg in [(201, 3000, 1e-2), (1001, 10_000, 1e-1), (1001, 30_000, 1e-5)]:
        yield deconvolution(f"{taps} taps", decaying_noise(taps), (n,), "same", reg)


def problems(quick):
    for n in (256, 4096) if quick else (64, 256, 1024, 4096, 16384, 65536, 250_000, 10**6):
        k = np.arange(n)
        columns = {
            "long memory": slow(n),
            "short memory": (1.0 + k) ** -1.5,
            "ill-conditioned": np.exp(-((k / (n / 50)) ** 2)) + 1e-6 * (k == 0),
            "banded": np.maximum(1 - k / 6, 0) + 1e-3 * (k == 0),
        }
        for name, c in columns.items():
            for count in (1, 30)[: 1 + (1000 < n < 20_000)]:
                b = noise(n, count) if count > 1 else noise(n)
                yield square(f"{name}, n = {n}, {count} columns", partial(so.Toeplitz, c), b)
    kernels = {"Ricker": ricker(), "401 taps": decaying_noise(401), "4001 taps": decaying_noise()}
    for name, kernel in kernels.items():
        for n in (20_000,) if quick else (300, 5000, 100_000):
            for mode in ("full", "same") if n > len(kernel) else ():
                for reg in (1e-4,) if quick else (1e-1, 1e-4, 1e-7):
                    yield deconvolution(name, kernel, (n,), mode, reg)
    if quick:
        return
    n = 16384
    c, r = noise(2, n) / (1 + np.arange(n))
    c[0] = 1.01 * (np.abs(c[1:]).sum() + np.abs(r[1:]).sum())
    yield square("nonsymmetric", partial(so.Toeplitz, c, r), noise(n))
    yield square("complex", partial(so.Toeplitz, slow(n) * np.exp(0.3j * np.arange(n))), noise(n))
    yield square("100 columns", partial(so.Toeplitz, slow(4096)), noise(4096, 100))
    yield square("circulant", partial(so.Circulant, slow(20_000)), noise(20_000))
    yield square("low rank", partial(so.IdentityPlusLowRank, 1, noise(10**6, 50)), noise(10**6))
    yield from blocks_and_ranks()
    c, r, b = noise(3, 8192)
    c[0] = 0
    name, call, forced = square("zero diagonal", partial(so.Toeplitz, c, r), b)
    yield name, call, [*forced, "schur+gmres", "pivoted", "hierarchical"]
    gaussian = np.outer(*[np.exp(-(np.arange(-7, 8) ** 2) / 8)] * 2)
    for reg in (1e-1, 1e-4):
        yield deconvolution("Ricker", ricker(), (1000,), "same", reg, 200)
        yield deconvolution("401 taps", decaying_noise(401), (5000,), "same", reg, 50)
        yield deconvolution(
            "Ricker with gaps", ricker(), (50_000,), "same", reg, weights=noise(50_000) > -1
        )
        for side in (24, 128, 512):
            yield deconvolution("disc", disc(), (side, side), "same", reg)
            yield deconvolution("Gaussian", gaussian, (side, side), "same", reg)
    yield deconvolution("periodic disc", disc(), (512, 512), "same", 1e-4, boundary="wrap")
    yield from problems_with_edges()


def succeeds(call, method):
    try:
        return call(method).converged
    except np.linalg.LinAlgError:
        return False


def races(cases, quick):
    with warnings.catch_warnings(action="ignore"):
        for name, call, forced in cases:
            chosen = call("auto")
            forced = [method for method in forced if succeeds(call, method)]
            calls = [partial(call, method) for method in ("auto", *forced)]
            times = race(*calls, seconds=0.1 * len(forced), warm=False, turn=0.03)[0]
            if times[0] > 1.15 * min(times) and not quick:  # Make sure that it is not noise.
                times = np.minimum(times, race(*calls, seconds=3 + 8 * times[0], warm=False)[0])
            best = 1 + int(np.argmin(times[1:]))
            check, peer = f"chose {chosen.method}", f"forced {forced[best - 1]}"
            yield Result(
                17, name, peer, times[0], times[best], 1 / 1.25, check, chosen.converged, 0
            )


@row(17)
def automatic_choice(bench):
    results = sorted(races(problems(bench.quick), bench.quick), key=lambda result: result.ratio)
    for rank, result in (("Worst", results[0]), ("Median", results[len(results) // 2])):
        work = f"{rank} of {len(results)} automatic choices: {result.work}"
        yield result._replace(work=work)


if __name__ == "__main__":
    cases = problems_with_edges() if sys.argv[1:] == ["edges"] else problems(quick=False)
    for result in races(cases, quick=False):
        verdict = f"{1 / result.ratio:5.2f} {'' if result.met else 'MISS':4}"
        print(f"{verdict} {result.work}: {result.check}, {seconds(result.ours)}; {result.peer}")
