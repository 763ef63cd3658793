"""Singular means singular: not single precision, bad scaling or a semidefinite covariance."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
import scipy.special
from reference import assert_close, block_toeplitz, least_squares, random, wide
from scipy.linalg import LinAlgWarning
from sweep_scaling import true_solution
from test_fallbacks import singular_operators

import structops as so
from structops import Toeplitz, levinson_durbin, solve
from structops.solvers.factorisations import checked

rng = np.random.default_rng(0)


def test_single_precision_is_exact_in_double():
    A = Toeplitz((0.9999 ** np.arange(512)).astype("f4"))
    with pytest.warns(LinAlgWarning, match="ill-conditioned"):
        assert_close(A.slogdet(), [1, -4352.232], 1e-7)
    for method in ("auto", "cg", "dense"):
        with pytest.warns(LinAlgWarning, match="ill-conditioned"):
            x = solve(A, np.ones(512, "f4"), method=method).x
        assert x.dtype == "f4" and x[0] == pytest.approx(0.49994, abs=1e-5)


def speech_frames(count):
    """The autocorrelations of voiced frames: pulses through two sharp formants."""
    for _ in range(count):
        poles = 0.995 * np.exp(1j * rng.uniform(0.03, 0.25, 2))
        pulses = np.arange(800) % rng.integers(80, 200) == 0
        frame = scipy.signal.lfilter([1], np.poly(np.r_[poles, poles.conj()]).real, pulses)[400:]
        frame = (frame + 1e-4 * frame.std() * random(rng, 400)) * np.hamming(400)
        yield np.correlate(frame, frame, "full")[399:][:17].astype("f4")


def test_speech_frames_are_solved_and_warn_only_as_scipy_would():
    conditions = []
    for acov in speech_frames(60):
        dense = wide(scipy.linalg.toeplitz(acov[:-1]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            x = solve(Toeplitz(acov[:-1]), acov[1:]).x
        assert_close(x, np.linalg.solve(dense, acov[1:]), 1e-6)
        conditions.append(np.linalg.cond(dense) * np.finfo("f4").eps)
        assert conditions[-1] > 0.4 if caught else conditions[-1] < 2.5
    assert min(conditions) < 0.4 and max(conditions) > 2.5


def test_an_iteration_in_single_precision_goes_on_in_double():
    c = (0.999 ** np.arange(3000)).astype("f4")
    b = random(rng, 3000, "f4")
    solution = solve(Toeplitz(c), b, method="cg")
    assert_close(solution.x, scipy.linalg.solve_toeplitz(wide(c), wide(b)), 1e-6)


def test_pade_coefficients_of_the_exponential():
    a = 1 / scipy.special.factorial(np.arange(17))
    A = Toeplitz(a[8:16], a[8:0:-1])
    for x in (solve(A, -a[9:]).x, solve(A, -a[9:], method="dense").x, A.inv() @ -a[9:]):
        assert x[0] == pytest.approx(-0.5, abs=1e-7)
    assert_close(A.slogdet(), np.linalg.slogdet(A.todense()), 1e-8)


def badly_scaled(n):
    """Each with the method that must see through it."""
    levels, k = np.geomspace(1e-12, 1e12, n), np.arange(n)
    c, r = random(rng, (2, n)) / (1 + k) ** 2
    c[0] = 4
    growth, first = levels / levels[0], np.eye(1, n)[0]
    D = scipy.sparse.diags_array(levels)
    yield Toeplitz(c * growth, r / growth), "dense"
    yield so.Hankel((c * growth)[::-1], r / growth), "dense"
    yield Toeplitz(np.r_[1, -(growth[1] ** 2), 0 * c[2:]], first), "triangular"
    yield Toeplitz(first, np.r_[1, 1j * growth[1] ** 2, 0 * c[2:]]), "triangular"
    yield Toeplitz(np.r_[2, 3.5, 0 * c[2:]], np.r_[2, 0.1, 0 * c[2:]]), "banded"
    yield so.LowRankUpdate(levels, np.sqrt(levels)[:, None] * random(rng, (n, 2))), "woodbury"
    yield Toeplitz(c, r) + scipy.sparse.diags_array(growth), "dense"
    yield so.Convolution([1, -(growth[1] ** 2)], (n, 2), "same", axes=0, center=0), "triangular"
    yield D @ scipy.sparse.diags_array([c[1:], 9 + r], offsets=[-1, 0]).tocsr(), "sparse"


def test_bad_scaling_is_not_singularity():
    for A, method in badly_scaled(120):
        dense = A.toarray() if scipy.sparse.issparse(A) else (A._entries() or [A.todense()])[0]
        assert np.linalg.cond(dense) > 1e16
        b = random(rng, (len(dense), 2))
        solution = solve(A, b)
        assert solution.method == method and "badly scaled" in solution.reason, A
        assert_close(solution.x, true_solution(dense, b).astype(dense.dtype), 1e-11)
        if isinstance(A, so.Operator):
            x = A.inv(method).H @ b
            assert_close(x, true_solution(dense.conj().T, b).astype(dense.dtype), 1e-11)


def test_scaling_that_costs_only_some_digits_costs_none():
    growth, (c, r, b) = np.geomspace(1, 1e10, 100), random(rng, (3, 100))
    c[0] = 30
    dense = scipy.linalg.toeplitz(c * growth, r / growth)
    x = solve(Toeplitz(c * growth, r / growth), dense @ (b * growth)).x
    assert_close(x / growth, b, 1e-13)


def test_large_badly_scaled_systems_need_no_dense_matrix():
    n = 100_000
    b, levels = random(rng, n), np.geomspace(1e-12, 1e12, n)
    x = solve(so.Convolution([1, -1.001], n, "same", center=0), b).x
    assert_close(x, scipy.signal.lfilter([1], [1, -1.001], b), 1e-12)
    u = random(rng, n) / n**0.5
    x = solve(so.LowRankUpdate(levels, np.sqrt(levels) * u), np.sqrt(levels) * b).x
    assert_close(np.sqrt(levels) * x, b - u * (u @ b) / (1 + u @ u), 1e-12)


def test_scaling_that_is_too_large_to_test_is_not_passed_over_in_silence(monkeypatch):
    monkeypatch.setattr(checked, "ENTRYWISE_TIME", 0.0)
    A = so.LowRankUpdate(np.geomspace(1e-12, 1e12, 50), np.full(50, 1e-7))
    with pytest.raises(so.SingularMatrixError, match="bad scaling"):
        A.inv()
    with pytest.warns(LinAlgWarning, match="ill-conditioned"):
        assert_close(A.slogdet(), np.linalg.slogdet(A.todense()), 1e-9)


def test_a_growing_inverse_warns_where_the_right_hand_side_leaves_no_digits():
    A = Toeplitz(np.r_[1, -2.1, np.zeros(98)], np.eye(1, 100))
    b = A @ rng.random(100)
    for attempt in (lambda: solve(A, b), lambda: A.inv() @ b):
        with pytest.warns(LinAlgWarning, match="ill-conditioned"):
            attempt()
    assert_close(so.lstsq(A, b).x, least_squares(A.todense(), b).ravel(), 1e-10)
    with pytest.raises(so.SingularMatrixError):  # Its inverse is beyond floating point.
        Toeplitz(np.r_[1, -2.1, np.zeros(1998)], np.eye(1, 2000)).inv()


@pytest.mark.parametrize("n", [5, 64])
def test_what_to_do_with_a_singular_matrix_can_be_chosen(n):
    for A in singular_operators(n):
        b = random(rng, A.shape[0])
        solution = solve(A, b, singular="lstsq")
        assert "least norm" in solution.reason
        assert_close(solution.x, least_squares(A.todense(), b).ravel(), 1e-9)
        with pytest.warns(LinAlgWarning, match="singular"):
            x = solve(A, b, singular="warn").x
        with pytest.warns(LinAlgWarning, match="singular"):
            inverse = A.inv(singular="warn")
        assert np.array_equal(inverse @ b, x, equal_nan=True)
        assert not np.abs(x).max() < 1e10


def test_warn_gives_what_lapack_gives_and_changes_nothing_else():
    A = Toeplitz(np.exp(-((np.arange(40) / 6) ** 2)))
    b = A @ np.ones(40)
    with pytest.warns(LinAlgWarning, match="singular"):
        solution = solve(A, b, singular="warn")
    assert solution.method == "dense"
    assert_close(solution.x, scipy.linalg.lu_solve(scipy.linalg.lu_factor(A.todense()), b), 1e-12)
    with pytest.warns(LinAlgWarning, match="singular"):
        assert np.isnan(solve(Toeplitz([1, 1]), [1, 2], singular="warn").x).all()
    for choice in ("warn", "lstsq"):
        assert_close(solve(Toeplitz([2, 1]), [[3], [3]], singular=choice).x, [[1], [1]], 1e-15)
    for attempt in (lambda: A.inv(singular="lstsq"), lambda: solve(A, b, singular="ignore")):
        with pytest.raises(ValueError, match="singular must be one of"):
            attempt()


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("lags", [3, 17, 300])
def test_a_tone_is_predicted_exactly(lags, dtype):
    model = levinson_durbin(np.cos(0.13 * np.arange(lags)).astype(dtype))
    expected = np.r_[2 * np.cos(0.13), -1, np.zeros(lags - 3)]
    if dtype == "f8":
        assert model.variance == 0
    assert_close(model.ar, expected, 1e-12 if dtype == "f8" else 1e-4)


def test_other_semidefinite_covariances():
    silence = levinson_durbin(np.zeros(17))
    assert not (silence.ar.any() or silence.reflection.any() or silence.variance)
    assert_close(levinson_durbin(np.ones(5)).ar, [1, 0, 0, 0], 0)
    k = np.arange(40)
    for frequencies in rng.uniform(0.3, 1, (20, 3)) + np.array([0, 1, 2]):
        model = levinson_durbin(np.exp(1j * np.outer(k, frequencies)) @ [1, 2, 3])
        assert_close(model.ar, np.r_[-np.poly(np.exp(1j * frequencies))[1:], np.zeros(36)], 1e-10)
        assert model.variance == 0


@pytest.mark.parametrize("mixing", [[[1, 0], [0, 0]], [[1, 2], [2, 4]]])
def test_a_silent_or_a_repeated_channel(mixing):
    acov = np.multiply.outer(0.5 ** np.arange(5) + np.eye(1, 5)[0], mixing)
    model = levinson_durbin(acov)
    covariance = block_toeplitz(acov[:-1].mT, acov[:-1])
    assert_close(np.hstack(model.ar) @ covariance, np.hstack(acov[1:]), 1e-14)
    assert_close(model.variance, levinson_durbin(acov[:, 0, 0]).variance * np.array(mixing), 1e-14)


@pytest.mark.parametrize("acov", [[0, 1], [1, 1, 0.5], [1, 0, -1, 0.01], [-1, 0], [1, 1.001, 1]])
def test_what_only_starts_like_a_singular_covariance_is_refused(acov):
    with pytest.raises(np.linalg.LinAlgError, match="not a covariance"):
        levinson_durbin(acov)


@pytest.mark.filterwarnings("ignore:.*no closer to the truth than y")  # b is no blurred signal.
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_numpy_may_be_told_to_raise_on_everything(dtype):
    c = np.exp(-(np.arange(600) ** 2) / 2).astype(dtype)
    b = np.eye(1, 600, dtype=dtype)[0]
    calls = [
        lambda: solve(Toeplitz(c), b).x,
        lambda: solve(Toeplitz(c), b, method="cg").x,
        lambda: Toeplitz(c).inv() @ b,
        lambda: Toeplitz(c) @ b,
        lambda: so.Circulant(c).inv(refine=False) @ b,
        lambda: Toeplitz(c).slogdet(),
        lambda: so.deconvolve(b, c[:50], "same", reg="gcv").x,
        lambda: so.lstsq(Toeplitz(c), b, reg=0.1, weights=c + 1).x,
        lambda: levinson_durbin(c).ar,
    ]
    for call in calls:
        expected = call()
        with np.errstate(all="raise"):
            assert np.array_equal(call(), expected)


def vector_tones(seed):
    generator = np.random.default_rng(seed)
    shapes = generator.normal(size=(2, 3)) + 1j * generator.normal(size=(2, 3))
    turns = generator.uniform(0, 3, 3)
    return np.array([((shapes * np.exp(1j * turns * k)) @ shapes.conj().T).real for k in range(12)])


@pytest.mark.parametrize(
    "acov",
    [
        np.exp(-0.5 * (np.arange(11) / 3) ** 2),
        np.sinc(0.8 * np.arange(60)),
        np.cos(np.outer(np.arange(50), [1.641, 2.436, 1.285, 2.277, 2.205])) @ [7, 0.2, 3, 7, 9],
        vector_tones(33),
    ],
)
def test_a_covariance_that_rounding_has_made_indefinite_still_fits_all_its_lags(acov):
    with pytest.warns(LinAlgWarning, match="white noise"):
        model = levinson_durbin(acov.astype(np.float32))
    blocks = acov.reshape(len(acov), *(acov.shape[1:] or (1, 1)))
    ar = model.ar.reshape(blocks[1:].shape)
    lags = np.concatenate([blocks, blocks[:0:-1].mT])
    for k in range(1, len(acov)):
        predicted = sum(a @ lags[k - 1 - j] for j, a in enumerate(ar))
        assert np.abs(predicted - blocks[k]).max() < 2e-5 * blocks[0].max()
    assert np.linalg.eigvalsh(np.atleast_2d(model.variance)).min() > 0


def test_a_named_elimination_also_tells_bad_scaling_from_singularity():
    A = Toeplitz(np.r_[1, -4.0, np.zeros(38)], np.r_[1, np.zeros(39)])
    for method in ("dense", "banded"):
        solution = solve(A, np.ones(40), method=method)
        assert solution.method == method
        np.testing.assert_allclose(solution.x, (4.0 ** np.arange(1, 41) - 1) / 3, rtol=1e-14)
    with pytest.raises(so.SingularMatrixError, match="bad scaling, which method='auto' would"):
        solve(A, np.ones(40), method="levinson")

    band = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(90, 90))
    graded = scipy.sparse.diags_array(np.logspace(-12, 12, 90)) @ band
    assert_close(solve(graded, graded @ np.ones(90), method="dense").x, np.ones(90), 1e-14)
