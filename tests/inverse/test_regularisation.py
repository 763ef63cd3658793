"""The automatic choice of reg: against dense formulas, and against the best reg on real data."""

import numpy as np
import pytest
import scipy.linalg
import skimage.data
from reference import assert_close, convolution_matrix, least_squares, penalty_matrix, random
from statsmodels.datasets import elnino
from test_least_squares import every_geometry

import structops as so
from structops import deconvolve, lstsq
from structops.inverse.regularisation.linear_trials import LinearTrials


def gaussian(sigma, ndim):
    line = np.exp(-((np.arange(-4 * sigma, 4 * sigma + 1) / sigma) ** 2) / 2)
    return line / line.sum() if ndim == 1 else np.outer(line, line) / line.sum() ** 2


def disc(radius):
    inside = np.hypot(*np.indices((2 * radius + 1,) * 2) - radius) <= radius
    return inside / inside.sum()


def dense_gcv(matrix, y, regs, L, weights):
    """The score at each reg. One basis diagonalises both terms of the normal equations."""
    root = np.sqrt(weights)
    B, data = (matrix * root[:, None])[weights > 0], (y * root)[weights > 0]
    gram = B.conj().T @ B
    shares, basis = scipy.linalg.eigh(gram, gram + L.T @ L)
    images = B @ basis
    gains = 1 / (shares + np.outer(regs, 1 - shares))
    residuals = data - (gains * (data @ images.conj())) @ images.T
    return np.linalg.norm(residuals, axis=1) ** 2 / (len(B) - gains @ shares) ** 2


@pytest.fixture
def closed_forms(monkeypatch):
    """Whether each search had a closed form."""
    seen, original = [], LinearTrials._closed_form
    monkeypatch.setattr(
        LinearTrials,
        "_closed_form",
        lambda self, y: (form := original(self, y), seen.append(form is not None))[0],
    )
    return seen


@every_geometry
@pytest.mark.parametrize("penalty", [None, "gradient"])
@pytest.mark.parametrize(
    ("dims", "dtype", "weighted"),
    [
        ((400,), float, False),
        ((50,), complex, True),
        ((18, 20), float, False),
        ((300,), float, True),
    ],
)
def test_both_rules_are_what_they_say(dims, dtype, weighted, penalty, mode, boundary, closed_forms):
    rng, kernel = np.random.default_rng(0), 7 * gaussian(1, len(dims))
    matrix = convolution_matrix(kernel, dims, mode, boundary)
    L = penalty_matrix(penalty, dims, boundary == "wrap")
    y = matrix @ random(rng, matrix.shape[1], dtype) + 0.5 * random(rng, len(matrix), dtype)
    weights = rng.integers(0, 4, len(y)) if weighted else np.ones(len(y))
    A = so.Convolution(kernel, dims, mode, boundary=boundary)
    options = {"penalty": penalty, "weights": weights}

    solution = lstsq(A, y, reg="gcv", **options)
    assert solution.reason.endswith("Cross-validation chose reg.")
    chosen, *others = dense_gcv(matrix, y, [solution.reg, *np.logspace(-3, 2, 16)], L, weights)
    assert chosen <= 1.01 * min(others)
    assert_close(solution.x, least_squares(matrix, y, solution.reg, L, weights).ravel(), 1e-6)
    assert lstsq(A, y, reg="gcv", **options).reg == solution.reg

    solution = lstsq(A, y, reg="discrepancy", noise=0.5, **options)
    misfit = weights @ np.abs(matrix @ solution.x - y) ** 2
    assert_close(misfit, 0.25 * weights.sum(), 0.01)
    assert_close(solution.x, least_squares(matrix, y, solution.reg, L, weights).ravel(), 1e-6)
    if boundary != "zero" and not weighted:
        assert all(closed_forms)
    elif penalty:
        assert not any(closed_forms)


@every_geometry
@pytest.mark.parametrize("penalty", [None, "gradient"])
@pytest.mark.parametrize("data", ["photograph", "temperatures"])
def test_the_choice_is_close_to_the_best(data, penalty, mode, boundary):
    if data == "photograph":
        x, kernel = skimage.data.camera()[::4, ::4] / 255, disc(3)
    else:
        x, kernel = elnino.load_pandas().data.to_numpy()[:, 1:].ravel(), gaussian(2, 1)
    A, noise = so.Convolution(kernel, x.shape, mode, boundary=boundary), 0.01 * np.ptp(x)
    y = A @ x + noise * np.random.default_rng(0).standard_normal(A.dimsd)

    def solution(reg, **options):
        return lstsq(A, y, reg=reg, penalty=penalty, rtol=1e-7, **options)

    best = min(np.linalg.norm(solution(reg).x - x) for reg in np.logspace(-4, -0.5, 15))
    assert np.linalg.norm(solution("gcv").x - x) <= 1.2 * best
    matched = solution("discrepancy", noise=noise)
    assert matched.residual_norm == pytest.approx(noise * np.sqrt(y.size), rel=2e-3)
    # The principle itself smooths a strong cycle too much, most of all between unknown edges.
    smooths_a_cycle = (data, penalty, mode) == ("temperatures", "gradient", "valid")
    assert np.linalg.norm(matched.x - x) <= (1.3 if smooths_a_cycle else 1.2) * best


def test_the_gradient_penalty_is_consulted_for_a_smooth_signal_only():
    rng, kernel = np.random.default_rng(0), gaussian(2, 1)
    white = rng.standard_normal(20_000)
    for x, consulted in ((white, False), (np.cumsum(white), True)):
        y = np.convolve(x, kernel) + 0.05 * rng.standard_normal(len(x) + len(kernel) - 1)
        assert ("penalty='gradient'" in deconvolve(y, kernel, reg="gcv").reason) == consulted


@pytest.mark.parametrize("options", [{"reg": "gcv"}, {"reg": "discrepancy", "noise": 0.01}])
@pytest.mark.parametrize("boundary", ["zero", "wrap"])
def test_the_choice_ignores_scale_precision_and_method(boundary, options):
    x, kernel = skimage.data.camera()[300:303] / 255, gaussian(2, 1)
    A = so.Convolution(kernel, x.shape, "same", boundary=boundary, axes=1)
    y = A @ x + 0.01 * np.random.default_rng(0).standard_normal(x.shape)
    options = options | {"mode": "same", "boundary": boundary, "axes": 1}
    reg = deconvolve(y, kernel, **options).reg
    assert deconvolve(y, kernel, method="cg", **options).reg == reg
    single = deconvolve(y.astype("f"), kernel.astype("f"), **options)
    assert single.x.dtype == "f" and single.reg == pytest.approx(reg, 0.2)
    for a, b in ((1e120, 1e150), (1e-120, 1e-150)):
        noise = {"noise": options["noise"] * b} if "noise" in options else {}
        scaled = deconvolve(y * b, kernel * a, **options | noise)
        assert scaled.reg / a / a == pytest.approx(reg, 0.01)


def test_any_operator_can_have_its_reg_chosen():
    rng = np.random.default_rng(0)
    matrix = random(rng, (900, 600)) * 0.99 ** np.arange(600)
    y = matrix @ random(rng, 600) + random(rng, 900)
    for A in (matrix, so.LowRankUpdate(matrix, np.zeros(900), np.zeros(600))):
        assert lstsq(A, y, reg="gcv").reg == pytest.approx(1, 0.5)  # Noise over signal variance


@pytest.mark.parametrize(("noise", "verdict"), [(1e-9, "larger"), (1e3, "smaller")])
def test_a_noise_level_that_cannot_be_right_warns(noise, verdict):
    y = np.random.default_rng(0).standard_normal(50)
    with pytest.warns(so.ConvergenceWarning, match=verdict):
        deconvolve(y, [1, 3, 1], reg="discrepancy", noise=noise)


@pytest.mark.parametrize(("y", "kernel"), [(np.zeros(90), [1, 3, 1]), (np.ones(90), [0, 0, 0])])
def test_zeros_give_zeros(y, kernel):
    assert not deconvolve(y, kernel, reg="gcv").x.any()


def test_the_search_stays_within_floating_point():
    T, y = so.Toeplitz([4, 1, 0.5, 0.1]), [1, -1, 1, -1]
    assert np.isfinite(lstsq(T * 1e150, y, reg="gcv").reg)
    for scale in (1e170, 1e-170):
        with pytest.raises(ValueError, match="rescale A"):
            lstsq(T * scale, y, reg="gcv")
