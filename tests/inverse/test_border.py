"""Convolutions with edges: the routes that correct a periodic one, and the periodic for GCV."""

from unittest import mock

import numpy as np
import pytest
import scipy.signal
from reference import assert_close, convolution_matrix, penalty_matrix, random
from scenes import blur, photograph

from structops import ConvergenceWarning, Convolution, deconvolve, lstsq, plan
from structops.inverse.least_squares.border import route as border
from structops.inverse.least_squares.border import strips, thin_spectra, torus
from structops.inverse.posing import pose
from structops.inverse.regularisation import gcv_diagnosis, periodic_surrogate
from structops.linalg.krylov import gmres
from structops.linalg.spectral import tikhonov

EDGES = [("full", "zero"), ("valid", "zero"), ("same", "zero"), ("same", "reflect")]
SHAKE = blur("shake", 2, 1.0, seed=3)
rng = np.random.default_rng()


def dense_solution(matrix, y, reg, L):
    normal = matrix.conj().T @ matrix + reg * L.T @ L
    return np.linalg.solve(normal, matrix.conj().T @ y)


@pytest.mark.parametrize(("mode", "boundary"), EDGES)
@pytest.mark.parametrize(
    ("penalty", "kernel_type", "data_type"),
    [(None, float, float), ("gradient", complex, complex), ("laplacian", float, complex)],
)
def test_the_border_matches_a_dense_solve(penalty, kernel_type, data_type, mode, boundary):
    kernel, dims = 1 + random(rng, (4, 3), kernel_type), (19, 21)
    matrix = convolution_matrix(kernel, dims, mode, boundary)
    y = random(rng, (len(matrix), 2), data_type)
    A = Convolution(kernel, dims, mode, boundary=boundary)
    solution = lstsq(A, y, reg=0.01, penalty=penalty, method="border")
    assert solution.converged and not solution.direct and solution.iterations < 60
    assert_close(solution.x, dense_solution(matrix, y, 0.01, penalty_matrix(penalty, dims)), 1e-7)


@pytest.mark.parametrize("boundary", ["zero", "reflect"])
@pytest.mark.parametrize(
    ("kernel", "center"),
    [
        (np.pad([[1.0, 2], [4, 1]], [(3, 0), (0, 2)]), (0, 3)),  # No tap at lag zero
        (np.array([[1.0, 3, 2]]), (0, 0)),  # No blur along one axis
        (np.arange(1.0, 257).reshape(16, 16), (15, 0)),  # As large as x
    ],
)
def test_odd_kernels(kernel, center, boundary):
    dims = (16, 17)
    matrix = convolution_matrix(kernel, dims, "same", boundary, center=center)
    y, reg = random(rng, dims), 1e-3 * kernel.sum() ** 2
    options = {"boundary": boundary, "center": center, "penalty": "gradient", "method": "border"}
    x = deconvolve(y, kernel, "same", reg=reg, **options).x
    expected = dense_solution(matrix, y.ravel(), reg, penalty_matrix("gradient", dims))
    assert_close(x.ravel(), expected, 1e-7)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("grid", [(12, 9), (7, 4), (5, 6, 8)])
def test_thin_spectra_filter_from_each_strip_to_each(grid, dtype, monkeypatch):
    monkeypatch.setattr(thin_spectra, "_SLAB_NUMBERS", 1)
    monkeypatch.setattr(thin_spectra, "_FEWEST_ROWS", 3)
    thin = [thin_spectra.ThinGrid(grid, axis, 2, dtype is float) for axis in range(len(grid))]
    positions, axes = np.array([-2, 0, 1]), range(1, len(grid) + 1)
    gain = np.abs(np.fft.fftn(random(rng, grid, dtype)))
    for source in thin:
        lines = random(rng, (2, len(positions), *source.along), dtype)
        field = np.zeros((2, *grid), dtype)
        np.moveaxis(field, 1 + source.axis, 1)[:, positions] = lines
        expected = np.fft.ifftn(gain * np.fft.fftn(field, axes=axes), axes=axes)
        slabs = source.interpolated(source.forward(lines, positions))
        filtered = ((part, planes * gain[part]) for part, planes in slabs)
        for target, spectra in zip(thin, thin_spectra.restricted(filtered, 2, thin)):
            seen = np.moveaxis(expected, 1 + target.axis, 1)[:, positions]
            assert_close(target.inverse(spectra, positions), seen, 1e-13)


@pytest.mark.parametrize(("mode", "boundary"), EDGES)
def test_a_loose_grid_in_small_pieces_with_restarts(mode, boundary, monkeypatch):
    monkeypatch.setattr(torus, "_tight_length", lambda least: least + 5)
    monkeypatch.setattr(thin_spectra, "_SLAB_NUMBERS", 1)
    monkeypatch.setattr(thin_spectra, "_FEWEST_ROWS", 4)
    monkeypatch.setattr(strips, "_CHUNK_ENTRIES", 500)
    monkeypatch.setattr(gmres, "_BASIS_ENTRIES", 1)
    monkeypatch.setattr(gmres, "_SHORTEST_CYCLE", 6)
    kernel, dims = 1 + np.cos(np.arange(12.0) ** 2).reshape(3, 4), (18, 19)
    matrix = convolution_matrix(kernel, dims, mode, boundary)
    y = random(rng, (len(matrix), 3)) * [1, 0, 1e-9]
    A = Convolution(kernel, dims, mode, boundary=boundary)
    solution = lstsq(A, y, reg=0.1, penalty="laplacian", method="border")
    assert solution.converged and solution.iterations > 6 and not solution.x[:, 1].any()
    expected = dense_solution(matrix, y, 0.1, penalty_matrix("laplacian", dims))
    assert_close(solution.x * [1, 1, 1e9], expected * [1, 1, 1e9], 1e-7)


def test_a_tiny_reg_takes_further_cycles():
    A = Convolution(SHAKE, (40, 41), "same", boundary="reflect")
    y = A @ photograph("camera", 3)[:40, :41]
    x = lstsq(A, y, reg=1e-8, method="border").x
    assert_close(A.H @ (A @ x) + 1e-8 * x, A.H @ y, 1e-10)


@pytest.mark.parametrize(
    ("kernel", "side", "boundary", "reg", "method"),
    [
        (SHAKE, 128, "zero", 1, "cg"),  # A few steps do not repay the set-up.
        (SHAKE, 1024, "zero", 0.1, "border"),
        (SHAKE, 512, "reflect", 1e-4, "border"),
        (blur("disc", 2, 1.0) * np.linspace(1, 1.02, 15), 512, "reflect", 1e-4, "cg"),
    ],
)
def test_the_choice_between_the_border_and_conjugate_gradients(kernel, side, boundary, reg, method):
    A = Convolution(kernel, (side, side), "same", boundary=boundary)
    assert plan(A, reg=reg).method == method


@pytest.mark.parametrize(("taps", "is_considered"), [(81, True), (91, False)])
def test_the_strips_matrices_may_not_outgrow_the_picture(taps, is_considered):
    A = Convolution(rng.random((taps, taps)), (160, 160), "same", boundary="reflect")
    assert ("border" in {each.method for each in plan(A, reg=1).alternatives}) == is_considered


@pytest.mark.parametrize(("mode", "boundary"), EDGES[1:])
def test_a_volume(mode, boundary):
    A = Convolution(rng.random((3, 2, 3)), (18, 17, 19), mode, boundary=boundary)
    y = random(rng, A.dimsd)
    x = lstsq(A, y, reg=0.1, method="border").x
    assert_close(A.H @ (A @ x) + 0.1 * x, A.H @ y, 1e-9)


@pytest.mark.parametrize(("kernel_type", "center"), [(float, None), (float, 0), (complex, 500)])
def test_a_long_kernel_on_a_line(kernel_type, center):
    kernel = random(rng, 701, kernel_type) * np.exp(-np.arange(701) / 150)
    A = Convolution(kernel, 900, "same", center=center)
    y = random(rng, (900, 2), complex)
    solution = lstsq(A, y, reg=1e-2, method="woodbury")
    assert solution.direct and "block Toeplitz correction" in solution.reason
    matrix = convolution_matrix(kernel, (900,), "same", center=center)
    assert_close(solution.x, dense_solution(matrix, y, 1e-2, np.eye(900)), 1e-9)


def shaken(scene, noise=0.005):
    blurred = scipy.signal.fftconvolve(scene, SHAKE, "valid")
    return blurred + noise * random(rng, blurred.shape)


@pytest.mark.parametrize("penalty", [None, "gradient"])
def test_the_border_is_chosen_for_a_picture_and_takes_few_steps(penalty):
    y = shaken(photograph("camera", 3))
    options = {"reg": 1e-3, "penalty": penalty}
    seen = []
    solution = deconvolve(y, SHAKE, "valid", callback=seen.append, **options)
    assert solution.method == "border" and len(seen) == solution.iterations < 15
    assert_close(seen[-1], solution.x, 1e-12)
    A = Convolution(SHAKE, solution.x.shape, "valid")
    assert solution.backward_error < 1e-10 and plan(A, **options).method == "border"

    single = deconvolve(y.astype("f"), SHAKE.astype("f"), "valid", method="border", **options)
    assert single.x.dtype == "f" and single.converged
    assert_close(single.x, solution.x, 1e-3)
    assert deconvolve(y, SHAKE, "valid", x0=solution.x, **options).iterations <= 1


def test_stopping_early_is_left_to_conjugate_gradients():
    y = shaken(photograph("camera", 3))
    for method, used in (("auto", "cg"), ("border", "border")):
        with pytest.warns(ConvergenceWarning):
            solution = deconvolve(y, SHAKE, "valid", reg=1e-3, maxiter=2, method=method)
        assert (solution.method, solution.iterations, solution.converged) == (used, 2, False)


def test_conjugate_gradients_take_over_if_it_fails(monkeypatch):
    monkeypatch.setattr(border, "_MOST_STEPS", 1)
    solution = deconvolve(shaken(photograph("camera", 3)), SHAKE, "valid", reg=1e-3)
    assert solution.converged and solution.method == "cg" and "took over" in solution.reason


def test_the_border_hands_over_to_a_direct_route_when_it_overruns(monkeypatch):
    monkeypatch.setattr(border, "_STEP_FACTOR", 0.0)  # So it looks the cheapest.
    monkeypatch.setattr(border, "_SETUP", lambda *_: 0.0)
    kernel, dims = SHAKE[3:12, 3:12], (20, 20)
    A = Convolution(kernel / kernel.sum(), dims, "same", boundary="reflect")
    y = random(rng, A.shape[0])
    assert plan(A, reg=1e-5).method == "border"
    assert lstsq(A, y, reg=1e-5, method="border").converged
    solution = lstsq(A, y, reg=1e-5)
    assert solution.method == "cholesky" and solution.iterations > 0
    matrix = convolution_matrix(kernel / kernel.sum(), dims, "same", "reflect")
    assert_close(solution.x, dense_solution(matrix, y, 1e-5, np.eye(len(y))), 1e-8)


@pytest.mark.parametrize(
    "options", [{"reg": 0}, {"reg": 1e-13}, {"reg": 1, "weights": np.tri(32)}], ids=str
)
def test_where_the_border_does_not_apply(options):
    A = Convolution(SHAKE[5:10, 5:10], (32, 32), "same")
    assert "border" not in {each.method for each in plan(A, **options).alternatives}


def test_the_periodic_surrogate_calls_for_the_same_reg(monkeypatch):
    y = shaken(photograph("coins")[:160, :174], noise=0.01)
    A = Convolution(SHAKE, (160, 174), "valid")._as_rearranged(False).core
    rows = y.reshape(1, -1)
    blurred = gcv_diagnosis.BlurredData.of(pose(A, y))
    periodic, filled = periodic_surrogate.periodic_surrogate(blurred, rows)
    assert filled.shape == (1, periodic.shape[0]) and periodic._as_convolution().boundary == "wrap"
    fit = mock.Mock(wraps=gcv_diagnosis.fit_power_spectra)
    monkeypatch.setattr(gcv_diagnosis, "fit_power_spectra", fit)
    quick = deconvolve(y, SHAKE, "valid", reg="gcv", penalty="gradient")
    fit.assert_called_once()  # The periodic and the check of the result share the spectra.
    monkeypatch.setattr(periodic_surrogate, "_FEWEST_SAMPLES", y.size + 1)
    assert periodic_surrogate.periodic_surrogate(blurred, rows) is None
    exact = deconvolve(y, SHAKE, "valid", reg="gcv", penalty="gradient")
    assert quick.reg == pytest.approx(exact.reg, rel=0.2)


@pytest.mark.parametrize("boundary", ["wrap", "reflect"])
def test_a_filtered_picture_reports_its_true_residuals(boundary, monkeypatch):
    monkeypatch.setattr(tikhonov, "_SHORTEST_RUN", 1000)
    A = Convolution(blur("disc", 2, 0.5), (96, 128), "same", boundary=boundary)
    y = random(rng, (A.shape[0], 2))
    solution = lstsq(A, y, reg=0.01, penalty="gradient")
    assert solution.method in ("fft", "dct") and 0 < solution.backward_error < 1e-15
    assert solution.residual_norm == pytest.approx(np.linalg.norm(y - A @ solution.x), rel=1e-12)
