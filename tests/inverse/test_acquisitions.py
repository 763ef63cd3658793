"""A kernel for each item, several frames of one x, and a free length, against dense truth."""

import math

import numpy as np
import pytest
import reference
import scipy.linalg
import scipy.optimize
import scipy.signal
import xarray
from reference import assert_close, random
from scipy.linalg import LinAlgWarning

import structops as so
from structops.inverse.least_squares.stacks.route import StackRoute

rng = np.random.default_rng(0)
EDGES = [
    ("full", "zero"),
    ("same", "zero"),
    ("valid", "zero"),
    ("same", "wrap"),
    ("same", "reflect"),
]
RULES = ["auto", "gcv", "discrepancy"]


def matrices(kernels, dims, mode, boundary="zero"):
    return [reference.convolution_matrix(kernel, dims, mode, boundary) for kernel in kernels]


def evened(kernels):
    for axis in range(1, kernels.ndim):
        kernels = kernels + np.flip(kernels, axis)
    return kernels


def bells(widths, count=15):
    """A row for each width, of unit sum."""
    taps = np.exp(-0.5 * ((np.arange(count) - count // 2) / np.reshape(widths, (-1, 1))) ** 2)
    return taps / taps.sum(axis=1, keepdims=True)


def steps(*shape):
    """Records that are flat between a few steps."""
    return np.repeat(rng.uniform(1, 3, (*shape[:-1], shape[-1] // 25)), 25, axis=-1)


@pytest.fixture
def left_by_stacks(monkeypatch):
    """For each run of a route for all items at once, the items that it left unsolved."""
    left, solve = [], StackRoute.solve

    def recorded(route, attempt):
        answer = solve(route, attempt)
        left.append(np.flatnonzero(answer.errors == np.inf).tolist())
        return answer

    monkeypatch.setattr(StackRoute, "solve", recorded)
    return left


def error(solution, truth):
    return np.linalg.norm(np.asarray(solution) - truth)


@pytest.mark.parametrize("mode", ["full", "valid"])
@pytest.mark.parametrize(
    ("dims", "shape", "axes"),
    [
        ((5, 30), (5, 4), 1),
        ((30, 5), (4, 5), 0),
        ((9, 8, 3), (3, 2, 3), (1, 0)),
        ((2, 9, 3), (1, 4, 3), 1),
        ((9, 1), (3, 4), 0),
        ((2, 9, 1), (1, 3, 4), 1),
        ((1, 9, 2, 1), (3, 4, 2, 2), 1),
        ((2, 9), (1, 4), 1),
    ],
)
def test_kernels_broadcast_as_in_scipy(dims, shape, axes, mode):
    kernel = random(rng, shape, complex)
    A = so.Convolution(kernel, dims, mode, axes=axes)
    dense = reference.matrix_of(lambda x: scipy.signal.fftconvolve(x, kernel, mode, axes), dims)
    x = random(rng, dims)
    assert_close(A @ x, scipy.signal.fftconvolve(x, kernel, mode, axes), 1e-14)
    assert_close(A.H.todense(), dense.conj().T, 1e-14)
    y = random(rng, (A.shape[0], 2))
    assert_close(so.lstsq(A, y, reg=0.5).x, reference.least_squares(dense, y, 0.5), 1e-9)
    found = so.deconvolve(y[:, 0].reshape(A.dimsd), kernel, mode, axes=axes, dims=dims, reg=0.5)
    assert_close(found.x.ravel(), reference.least_squares(dense, y[:, 0], 0.5)[:, 0], 1e-9)


def test_the_determinant_of_interleaved_frames_has_its_sign():
    kernel = random(rng, (4, 2))  # Two frames of three samples see six unknowns.
    A = so.Convolution(kernel, (6, 1), "valid", axes=0)
    assert_close(A.slogdet("dense"), np.linalg.slogdet(A.todense()), 1e-12)


# A kernel for each item.


@pytest.mark.parametrize(("mode", "boundary"), EDGES)
@pytest.mark.parametrize(
    ("penalty", "dtype", "count"),
    [(None, float, 7), (None, complex, 8), ("gradient", float, 8), ("laplacian", complex, 8)],
)
def test_a_kernel_for_each_trace(mode, boundary, penalty, dtype, count, left_by_stacks):
    """Eight kernels are the fewest that are solved together."""
    n, kernels = 23, random(rng, (count, 5), dtype)
    kernels = evened(kernels) if boundary == "reflect" else kernels
    dense = matrices(kernels, (n,), mode, boundary)
    L = reference.penalty_matrix(penalty, (n,), periodic=boundary == "wrap")
    y = random(rng, (count, len(dense[0])), complex)
    for weights in (None, rng.uniform(0, 2, y.shape) * (rng.random(y.shape) > 0.1)):
        options = {"boundary": boundary, "axes": 1, "reg": 0.3, "penalty": penalty}
        left_by_stacks.clear()
        found = so.deconvolve(y, kernels, mode, weights=weights, **options)
        w = np.ones(y.shape) if weights is None else weights
        x = np.array(
            [reference.least_squares(*i[:2], 0.3, L, i[2])[:, 0] for i in zip(dense, y, w)]
        )
        assert_close(found.x, x, 1e-9)
        residuals = np.einsum("kij,kj->ki", dense, x) - y
        objective = np.sum(w * abs(residuals) ** 2) + 0.3 * np.sum(abs(x @ L.T) ** 2)
        assert found.objective == pytest.approx(objective, rel=1e-9)
        assert found.residual_norm == pytest.approx(np.linalg.norm(residuals[w > 0]), rel=1e-9)

        is_together = count == 8 and (boundary == "zero" or weights is None)
        assert left_by_stacks == ([[]] if is_together else [])
        if is_together:
            assert found.method == {"zero": "banded", "wrap": "fft", "reflect": "dct"}[boundary]
            A = so.Convolution(kernels, x.shape, mode, boundary=boundary, axes=1)
            assert so.plan(A, reg=0.3, penalty=penalty, weights=weights).method == found.method


@pytest.mark.parametrize(
    ("mode", "taps", "n"), [("full", 9, 4), ("valid", 6, 20), ("same", 40, 30)]
)
def test_stacks_without_reg_and_at_any_scale(mode, taps, n, left_by_stacks):
    kernels = random(rng, (12, taps))
    kernels[:, (taps - 1) // 2] += 20
    dense = matrices(kernels, (n,), mode)
    y = random(rng, (12, len(dense[0])))
    x = np.array([np.linalg.lstsq(A, b)[0] for A, b in zip(dense, y)])
    scales = np.logspace(-140, 140, 12)[:, None]
    found = so.deconvolve(y / scales, kernels * scales, mode, axes=1)
    assert found.method == "banded" and left_by_stacks == [[]]
    assert_close(found.x * scales * scales, x, 1e-12)
    single = so.deconvolve(y.astype("f4"), kernels.astype("f4"), mode, axes=1).x
    assert single.dtype == np.float32
    assert_close(single, x, 1e-6)


def test_the_items_that_a_stack_cannot_vouch_for_are_solved_alone(left_by_stacks):
    kernels = random(rng, (10, 3)) + np.array([0, 6, 0])
    kernels[2], kernels[5] = 0, [1, 0, -1]  # Both are singular at an odd length.
    y = random(rng, (10, 21))
    found = so.deconvolve(y, kernels, "same", axes=1)
    assert left_by_stacks == [[2, 5]]
    x = [np.linalg.lstsq(A, b)[0] for A, b in zip(matrices(kernels, (21,), "same"), y)]
    assert_close(found.x, x, 1e-11)
    kernels[7] = [0, 1, 3]
    with pytest.warns(LinAlgWarning, match="ill-conditioned"):
        so.deconvolve(y, kernels, "same", axes=1)


def test_a_stack_refines_only_the_items_that_need_it(left_by_stacks, monkeypatch):
    kernels = np.vstack([bells([0.3] * 6), bells([2, 2.5])])
    y, counts, factored = random(rng, (8, 60)), [], StackRoute._factored
    monkeypatch.setattr(
        StackRoute, "_factored", lambda *args: counts.append(len(args[1])) or factored(*args)
    )
    found = so.deconvolve(y, kernels, "same", axes=1, reg=1e-8)
    assert left_by_stacks == [[]] and counts[:2] == [8, 2]
    dense = matrices(kernels, (60,), "same")
    assert_close(found.x, [reference.least_squares(*i, 1e-8)[:, 0] for i in zip(dense, y)], 1e-10)


def test_a_stack_without_memory_leaves_every_kernel_to_be_solved_alone(monkeypatch):
    def no_room(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(StackRoute, "solve", no_room)
    kernels, y = random(rng, (9, 3)), random(rng, (9, 21))
    x = [reference.least_squares(*i, 0.1)[:, 0] for i in zip(matrices(kernels, (21,), "same"), y)]
    assert_close(so.deconvolve(y, kernels, "same", axes=1, reg=0.1).x, x, 1e-10)


def test_amplified_noise_is_found_under_many_kernels():
    kernels = bells([3, 4], 25)
    y = scipy.signal.fftconvolve(steps(1, 1000), kernels, axes=1).round(2)
    for dims in (None, (1, 1000)):
        with pytest.warns(LinAlgWarning, match="amplified"):
            so.deconvolve(y, kernels, axes=1, dims=dims)


def test_each_kernel_has_its_own_peak():
    kernels = np.array([[4.0, 1, 0.5], [1, 0.5, 4]])
    x = random(rng, (2, 9))
    y = so.Convolution(kernels, x.shape, "same", axes=1, center="peak") @ x
    assert_close(y[0], np.convolve(x[0], kernels[0])[:9], 1e-14)
    assert_close(y[1], np.convolve(x[1], kernels[1])[2:], 1e-14)


@pytest.mark.parametrize(
    "prior",
    [
        {"penalty": "tv", "reg": 0.02},
        {"penalty": "l1", "reg": 0.02, "background": "fit"},
        {"loss": "poisson", "penalty": "gradient", "reg": 0.1},
    ],
)
def test_priors_with_a_kernel_for_each_channel(prior):
    kernels = bells([0.7, 1, 2], 7)
    y = scipy.signal.fftconvolve(steps(3, 50), kernels, "valid", 1) + 0.02 * random(rng, (3, 44))
    found = so.deconvolve(y.T, kernels.T, "valid", axes=0, **prior)
    alone = [so.deconvolve(*item, "valid", **prior) for item in zip(y, kernels)]
    assert_close(found.x.T, [each.x for each in alone], 1e-9)
    assert_close(np.ones(3) * found.background, [each.background for each in alone], 1e-9)


# Frames.


@pytest.mark.parametrize(("mode", "boundary"), EDGES)
@pytest.mark.parametrize("dims", [(40,), (7, 6)])
@pytest.mark.parametrize("weighting", ["none", "frames", "samples"])
def test_frames_by_every_route(mode, boundary, dims, weighting):
    dtype = complex if weighting == "frames" else float
    kernels = random(rng, (3, *[3] * len(dims)), dtype)
    kernels = evened(kernels) if boundary == "reflect" else kernels
    dense = np.vstack(matrices(kernels, dims, mode, boundary))
    axes = tuple(range(1, 1 + len(dims)))
    A = so.Convolution(kernels, (1, *dims), mode, boundary=boundary, axes=axes)
    y, weights = random(rng, A.dimsd, dtype), None
    if weighting != "none":
        weights = rng.uniform(0.1, 3, A.dimsd if weighting == "samples" else (3, *[1] * len(dims)))
    flat = None if weights is None else np.broadcast_to(weights, A.dimsd)
    for penalty in (None, "gradient"):
        L = reference.penalty_matrix(penalty, dims, periodic=boundary == "wrap")
        x = reference.least_squares(dense, y, 0.2, L, flat).reshape(A.dims)
        options = {"reg": 0.2, "penalty": penalty, "weights": weights}
        routes = {route.method for route in so.plan(A, **options).alternatives}
        expected = {"cg"}
        if weighting != "samples" and boundary != "zero":
            expected.add("fft" if boundary == "wrap" else "dct")
        if len(dims) == 1 and boundary != "wrap":
            expected.add("banded")
        if len(dims) == 1 and boundary == "zero" and weighting != "samples":
            expected |= {"woodbury", "bitmead-anderson"}
            expected |= {"levinson", "schur"} if mode == "full" and not penalty else set()
        assert expected <= routes
        for method in routes:
            found = so.lstsq(A, y, method=method, **options)
            assert found.method == method
            assert_close(found.x, x, 1e-7 if method == "cg" else 1e-10)


def test_frames_under_one_kernel_are_their_mean():
    y, kernel = random(rng, (4, 30)), random(rng, 5)
    found = so.deconvolve(y, kernel, axes=1, dims=(1, 26), reg=0.4)
    assert_close(found.x[0], so.deconvolve(y.mean(axis=0), kernel, reg=0.1).x, 1e-11)


@pytest.mark.parametrize(("mode", "boundary"), EDGES[1:])
@pytest.mark.parametrize(
    ("prior", "method"),
    [
        ({"penalty": "tv", "reg": 0.05, "bounds": (0, None)}, "admm"),
        ({"penalty": "l1", "reg": 0.05, "loss": "poisson"}, "scaled-cg"),
    ],
)
def test_priors_with_frames(mode, boundary, prior, method):
    kernels = evened(rng.random((2, 3, 3)))
    dense = np.vstack(matrices(kernels, (6, 7), mode, boundary))
    y = rng.poisson(dense @ rng.uniform(0, 9, 42)).reshape(
        2, *([4, 5] if mode == "valid" else [6, 7])
    )
    weights = rng.uniform(0.5, 2, y.shape)
    A = so.Convolution(kernels, (1, 6, 7), mode, boundary=boundary, axes=(1, 2))
    found = so.lstsq(A, y, weights=weights, method=method, **prior)
    x, model, counts = found.x[0], dense @ found.x.ravel(), y.ravel()
    if method == "admm":
        ends = (x[:1], x[:, :1]) if boundary == "wrap" else (x[-1:], x[:, -1:])
        variation = np.hypot(np.diff(x, 1, 0, append=ends[0]), np.diff(x, 1, 1, append=ends[1]))
        objective = weights.ravel() @ (model - counts) ** 2 + 0.05 * variation.sum()
    else:
        objective = 2 * weights.ravel() @ scipy.special.kl_div(counts, model) + 0.05 * x.sum()
    least = so.lstsq(A, y, weights=weights, method="interior-point", rtol=1e-7, **prior).objective
    assert found.converged and found.objective == pytest.approx(objective, rel=1e-9)
    assert objective == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(
    ("is_frames", "rule", "penalty"),
    [
        *((is_frames, rule, "gradient") for is_frames in (False, True) for rule in RULES),
        (False, "auto", "tv"),
        (True, "auto", "tv"),
        (False, "discrepancy", "tv"),
    ],
)
def test_rules_with_many_kernels(is_frames, rule, penalty):
    kernels, truth = bells([1.5, 2, 3]), steps(1 if is_frames else 3, 300)
    y = scipy.signal.fftconvolve(truth, kernels, "valid", 1) + 0.05 * random(rng, (3, 286))
    options = {"axes": 1, "dims": truth.shape, "penalty": penalty, "weights": np.full(y.shape, 7)}
    noise = 0.05 if rule == "discrepancy" else None
    found = so.deconvolve(y, kernels, "valid", reg=rule, noise=noise, **options)
    if noise:
        assert found.residual_norm == pytest.approx(noise * math.sqrt(y.size), rel=0.01)
        return
    if not is_frames and (rule, penalty) != ("gcv", "gradient"):
        given = {"reg": rule, "penalty": penalty, "weights": options["weights"][0]}
        alone = [so.deconvolve(*item, "valid", **given).reg for item in zip(y, kernels)]
        assert found.reg == pytest.approx(np.median(alone))
        return
    others = [so.deconvolve(y, kernels, "valid", reg=found.reg * f, **options) for f in (0.2, 5)]
    assert error(found, truth) < 1.2 * min(error(other, truth) for other in others)


def test_restore_with_a_psf_for_each_channel_and_with_frames():
    psfs, truth = bells([1, 2, 4], 21) * [[1], [5], [0.1]], steps(3, 400)
    blur = psfs / psfs.sum(axis=1, keepdims=True)
    y = scipy.signal.fftconvolve(truth, blur, "valid", 1) + 0.02 * random(rng, (3, 380))
    given = {"penalty": "gradient", "reg": 0.01}
    alone = [so.restore(*item, **given).x for item in zip(y, psfs)]
    assert_close(so.restore(y, psfs, axes=1, **given).x, alone, 1e-4)  # Each is trimmed alone.
    alone = [so.restore(*item).x for item in zip(y, psfs)]
    assert error(so.restore(y, psfs, axes=1), truth[:, 10:-10]) < 1.2 * error(
        alone, truth[:, 10:-10]
    )

    y = scipy.signal.fftconvolve(truth[:1], blur, "valid", 1) + 0.1 * random(rng, (3, 380))
    y[0, 100:200] = np.nan
    fused = so.restore(y, psfs, axes=1, dims=(1, 380))
    assert fused.x.shape == (1, 380) and fused.method == "admm"
    inside = truth[0, 10:-10]
    assert error(fused, inside) < min(error(so.restore(*item), inside) for item in zip(y, psfs))


# A free length.


def window_matrix(kernel, n, start, m):
    full = scipy.linalg.convolution_matrix(kernel, n)
    return np.pad(full, [(0, m), (0, 0)])[start : start + m]


@pytest.mark.parametrize(("taps", "n", "m"), [(50, 7, 50), (50, 50, 50), (6, 30, 20), (6, 9, 30)])
@pytest.mark.parametrize("mode", ["full", "same", "valid"])
def test_a_free_length(taps, n, m, mode):
    kernel, y = random(rng, taps), random(rng, m)
    start = {"full": 0, "same": (taps - 1) // 2, "valid": min(n, taps) - 1}[mode]
    x = reference.least_squares(window_matrix(kernel, n, start, m), y, 0.01)[:, 0]
    assert_close(so.deconvolve(y, kernel, mode, dims=n, reg=0.01).x, x, 1e-9)


def test_a_free_length_in_a_stack_and_in_two_dimensions(left_by_stacks):
    inputs, y = random(rng, (9, 40)), random(rng, (9, 40))
    found = so.deconvolve(y, inputs, "same", center=3, axes=1, dims=(9, 6))
    x = [np.linalg.lstsq(window_matrix(u, 6, 3, 40), b)[0] for u, b in zip(inputs, y)]
    assert found.method == "banded" and left_by_stacks == [[]]
    assert_close(found.x, x, 1e-12)

    scene, psf = random(rng, (20, 24)), random(rng, (3, 4))
    y = scipy.signal.convolve(scene, psf, "valid")
    assert_close(so.deconvolve(y, scene, "valid", dims=(3, 4)).x, psf, 1e-12)


@pytest.mark.parametrize("m", [2**14 - 1, 2**14, 40_001])
@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_a_short_filter_from_a_long_record(m, dtype):
    """From 2**14 samples on, the record is transformed in blocks."""
    record = scipy.signal.lfilter([1], [1, -0.5], random(rng, m, dtype)).astype(dtype)
    tolerance = 1e-5 if dtype is np.float32 else 1e-10
    for mode, start, rows in [("full", 0, m), ("full", 0, m + 11), ("valid", 11, m - 11)]:
        dense = window_matrix(reference.wide(record), 12, start, rows)
        y = (dense @ random(rng, 12) + random(rng, rows)).astype(dtype)
        x = np.linalg.lstsq(dense, y)[0]
        for method in ("auto", "bitmead-anderson", "cg"):
            assert_close(
                so.deconvolve(y, record, mode, dims=12, method=method).x, x, 10 * tolerance
            )
    weights = rng.random(rows).round().astype(dtype).real
    found = so.deconvolve(y, record, "valid", dims=12, weights=weights, reg=1.0)
    assert_close(
        found.x, reference.least_squares(dense, y, 1.0, None, weights)[:, 0], 10 * tolerance
    )


@pytest.mark.parametrize("m", [300, 20_000])
def test_priors_and_rules_with_a_free_length(m):
    record, truth = random(rng, m), np.maximum(random(rng, 20), 0)
    dense = window_matrix(record, 20, 0, m)
    y = dense @ truth + random(rng, m)
    found = so.deconvolve(y, record, dims=20, bounds=(0, None))
    assert_close(found.x, scipy.optimize.nnls(dense, y)[0], 1e-9)
    plain = error(np.linalg.lstsq(dense, y)[0], truth)
    for penalty in (None, "l1"):
        assert (
            error(so.deconvolve(y, record, dims=20, reg="auto", penalty=penalty), truth)
            < 1.2 * plain
        )


def test_restore_with_a_free_length():
    psf, y, given = bells(1.5, 8)[0], random(rng, 30), {"penalty": None, "reg": 0.01}
    scene = reference.least_squares(window_matrix(psf, 37, 7, 30), y, 0.01)[:, 0]
    assert_close(so.restore(y, psf, dims=37, **given).x, scene, 1e-9)
    assert_close(so.restore(y, psf, dims=30, **given).x, scene[3:-4], 1e-9)
    assert_close(so.restore(y, psf, dims=32, **given).x, scene[2:-3], 1e-9)
    short = reference.least_squares(window_matrix(psf, 12, 4, 30), y, 0.01)[:, 0]
    assert_close(so.restore(y, psf, dims=12, **given).x, short, 1e-9)


@pytest.mark.parametrize(
    ("call", "kernel", "options", "message"),
    [
        (so.deconvolve, (4, 5), {"axes": 1}, "does not broadcast"),
        (so.restore, (4, 5), {"axes": 1}, "does not broadcast"),
        (so.deconvolve, (3, 5), {"axes": 1, "dims": 9}, "an entry for each axis"),
        (so.deconvolve, (3, 5), {"axes": 1, "dims": (2, 9)}, "must be 3 there"),
        (so.deconvolve, (3, 5), {"axes": 1, "dims": (3, 9), "boundary": "wrap"}, "as long as y"),
        (so.restore, (3, 5), {"axes": 1, "dims": (3, 25)}, "seen only 24"),
    ],
)
def test_shapes_that_do_not_fit_are_named(call, kernel, options, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((3, 20)), np.ones(kernel), **options)


# xarray.


@pytest.mark.parametrize("call", [so.deconvolve, so.restore])
def test_labelled_arrays_line_up_by_name(call):
    y, psfs, weights = rng.random((12, 3, 12)), rng.random((3, 3, 4)), rng.random((12, 12))
    bands = ["r", "g", "b"]
    labelled = xarray.DataArray(y, dims=("row", "band", "column"), coords={"band": bands})
    given = {"reg": 0.1, "penalty": "gradient"}

    expected = call(y, psfs[:, 0], axes=(2, 0), **given).x
    assert_close(call(labelled, psfs[:, 0], axes=("column", "row"), **given).x, expected, 1e-14)
    psf = xarray.DataArray(psfs[:, 0], dims=("column", "row"))
    assert_close(call(labelled, psf, **given).x, expected, 1e-14)
    assert_close(call(labelled[:, 0], psf, **given).x, expected[:, 0], 1e-9)

    shuffled = xarray.DataArray(psfs, dims=labelled.dims, coords={"band": bands})[:, ::-1].T
    transposed = xarray.DataArray(weights.T, dims=("column", "row"))
    found = call(labelled, shuffled, axes=("row", "column"), weights=transposed, **given)
    assert_close(found.x, call(y, psfs, axes=(0, 2), weights=weights[:, None], **given).x, 1e-14)
    assert call(labelled, psf, dims={"band": 1}, **given).x.shape == (12, 1, 12)

    with pytest.raises(ValueError, match="has the dimensions"):
        call(labelled, psfs[0, 0], axes="time")
    with pytest.raises(ValueError, match="lacks some of the labels"):
        call(labelled, shuffled.assign_coords(band=list("rgx")), axes=("row", "column"))
    with pytest.raises(TypeError, match="DataArray"):
        call(y, psfs[0, 0], axes="row")
