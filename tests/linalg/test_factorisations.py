"""The bare algorithms, deep enough that neither refinement nor a leaf can hide an error."""

import numpy as np
import pytest
import reference
import registry
import scipy.linalg
import statsmodels.api as sm
from reference import EPS, assert_close, backward_error, displacement, random
from statsmodels.tsa.stattools import acovf
from statsmodels.tsa.stattools import levinson_durbin as their_levinson_durbin

import structops as so
from structops.fft import scrambled
from structops.linalg.displacement import bitmead_anderson
from structops.linalg.toeplitz import (
    block_steps,
    hermitian_schur,
    levinson,
    schur,
    triangular,
)
from structops.solvers.factorisations.catalogue import checked_inverse

both_fields = pytest.mark.parametrize("dtype", [np.float64, np.complex128])
SQUARE = ["toeplitz", "toeplitz_hermitian", "block_toeplitz", "block_toeplitz_hermitian"]


def assert_bare_inverse(A, dense, method, tolerance=1e-13):
    b = random(np.random.default_rng(0), (len(dense), 2), A.dtype)
    inverse = A.inv(method, refine=False)
    assert inverse.method == method
    assert_close(inverse @ b, np.linalg.solve(dense, b), tolerance)
    assert_close(inverse.H @ b, np.linalg.solve(dense.conj().T, b), tolerance)
    sign, logabsdet = np.linalg.slogdet(dense)
    assert_close(A.slogdet(method), [sign, logabsdet], tolerance, len(dense) + abs(logabsdet))


@both_fields
@pytest.mark.parametrize("name", SQUARE)
@pytest.mark.parametrize("method", ["schur", "bitmead-anderson"])
def test_doubling_down_to_tiny_leaves(method, name, dtype, monkeypatch):
    monkeypatch.setattr(scrambled, "PADDED_POINTS", 0)
    monkeypatch.setattr(schur, "LEAF_STEPS", 3)
    monkeypatch.setattr(schur, "LEAF_ROWS", 0)
    monkeypatch.setattr(schur, "LEAF_BLOCKS", 2)
    monkeypatch.setattr(bitmead_anderson, "LEAF_SIZE", 4)
    for n in (5, 9, 33, 64, 65, 97, 192):
        A, dense = registry.KINDS[name].build(np.random.default_rng(n), n, dtype)
        assert_bare_inverse(A, dense, method)


@both_fields
@pytest.mark.parametrize("name", SQUARE[:2])
@pytest.mark.parametrize("n", [schur.LEAF_STEPS + 1, schur.LEAF_STEPS + 2, 1531])
def test_schur_around_its_leaf(name, n, dtype):
    assert_bare_inverse(*registry.KINDS[name].build(np.random.default_rng(n), n, dtype), "schur")


@both_fields
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("n", [129, 130, 257, 515])
def test_schur_above_its_compiled_subtrees(n, workers, dtype, monkeypatch):
    monkeypatch.setattr(schur, "LEAF_STEPS", 16)
    monkeypatch.setattr(hermitian_schur, "_SUBTREE_STEPS", 128)
    A, dense = registry.KINDS["toeplitz_hermitian"].build(np.random.default_rng(n), n, dtype)
    with so.set_workers(workers):
        assert_bare_inverse(A, dense, "schur")


def test_schur_keeps_long_leaves_where_short_ones_would_lose_digits():
    c = np.sinc(0.05 * np.arange(4096))
    c[0] += 1e-11
    assert not hermitian_schur._starts_mildly(c)
    assert hermitian_schur._starts_mildly((1.0 + np.arange(4096)) ** -0.3)
    predictors = hermitian_schur.hermitian_schur(c, schur.LEAF_STEPS)
    residual = scipy.linalg.matmul_toeplitz(c, predictors.forward)[1:]
    assert np.linalg.norm(residual) < 1e-13 * 20 * np.linalg.norm(predictors.forward)  # |T| is 20.


@both_fields
@pytest.mark.parametrize(
    ("steps", "p"),
    [
        (block_steps.FEWEST_COMPILED - 1, 3),
        (block_steps.FEWEST_COMPILED, 3),
        (70, 1),
        (block_steps.FEWEST_COMPILED, block_steps.LARGEST_COMPILED),
        (block_steps.FEWEST_COMPILED, block_steps.LARGEST_COMPILED + 1),
    ],
)
def test_block_steps_compiled_and_not(steps, p, dtype):
    """The leading block needs its rows exchanged."""
    c, r = random(np.random.default_rng(0), (2, steps + 1, p, p), dtype) / (4 * (steps * p) ** 0.5)
    c[0] = r[0] = 2 * np.eye(p)[::-1]
    assert_bare_inverse(so.BlockToeplitz(c, r), reference.block_toeplitz(c, r), "schur")
    c[0, 0] = r[0, 0] = 0
    with pytest.raises(np.linalg.LinAlgError, match="minor is singular"):
        so.BlockToeplitz(c, r).inv("schur")


def test_a_leaf_that_needs_pivoting_gets_it():
    """The diagonal is zero, and the leading blocks of even size are well-conditioned."""
    c, r = 1e-4 * np.random.default_rng(0).standard_normal((2, 512)) * 0.5 ** np.arange(512)
    c[:2] = r[:2] = 0, 1
    inverse = so.Toeplitz(c, r).inv("bitmead-anderson", refine=False)
    assert_close(inverse @ c, np.eye(1, 512)[0], 1e-10)


@both_fields
@pytest.mark.parametrize("name", SQUARE[:2])
def test_levinson_resumes_between_calls_of_its_kernel(name, dtype, monkeypatch):
    monkeypatch.setattr(levinson, "_WORK_PER_CALL", 300)
    assert_bare_inverse(
        *registry.KINDS[name].build(np.random.default_rng(0), 77, dtype), "levinson"
    )


@both_fields
@pytest.mark.parametrize("rank", [1, 2, 5, 9])
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize(("n", "leaf"), [(3, 1), (101, 3), (700, bitmead_anderson.LEAF_SIZE)])
def test_bitmead_anderson_at_any_rank(n, leaf, hermitian, rank, dtype, monkeypatch):
    monkeypatch.setattr(bitmead_anderson, "LEAF_SIZE", leaf)
    G, H = random(np.random.default_rng(rank), (2, n, rank), dtype) / (3 * (n * rank) ** 0.5)
    G[0, 0] = H[0, 0] = 1.5
    H = G * (-1) ** np.arange(rank) if hermitian else H
    A, dense = so.ToeplitzLike(G, H), reference.toeplitz_like(G, H)
    assert A._hermitian == hermitian
    assert_bare_inverse(A, dense, "bitmead-anderson", 1e-12)

    # Lemma 1: in the other form, the inverse has the same rank, and that is how it is held.
    held = checked_inverse(A, "bitmead-anderson").factors("bare").generators
    mirrored = np.linalg.inv(dense)[::-1, ::-1]
    assert held.rank == np.linalg.matrix_rank(displacement(mirrored), 1e-11) == min(rank, n)


@both_fields
def test_schur_complements_keep_the_rank(dtype, monkeypatch):
    """Lemma 8, on the generators that the recursion really passes down."""
    calls, invert = [], bitmead_anderson._Recursion._invert
    monkeypatch.setattr(bitmead_anderson, "LEAF_SIZE", 16)
    monkeypatch.setattr(
        bitmead_anderson._Recursion, "_invert", lambda *a: calls.append(a) or invert(*a)
    )
    A, dense = registry.toeplitz_like(np.random.default_rng(0), 128, dtype)
    A.inv("bitmead-anderson", refine=False)
    assert len(calls) == 15 and {len(signs) for *_, signs in calls} == {3}
    _, window, signs = calls[8]
    g, h = window[:, :, :3]
    complement = dense[64:, 64:] - dense[64:, :64] @ np.linalg.solve(
        dense[:64, :64], dense[:64, 64:]
    )
    assert_close(A._norm * (g[0].T * signs) @ h[0].conj(), displacement(complement), 1e-13)


@both_fields
@pytest.mark.parametrize("n", [triangular.SUBSTITUTED, triangular.SUBSTITUTED + 1, 1201])
@pytest.mark.parametrize("name", ["toeplitz_lower", "toeplitz_upper"])
def test_triangular(name, n, dtype):
    A, dense = registry.KINDS[name].build(np.random.default_rng(n), n, dtype)
    assert_bare_inverse(A, dense, "triangular")


@both_fields
@pytest.mark.parametrize("name", ["toeplitz", "block_toeplitz", "toeplitz_like"])
def test_pivoted(name, dtype):
    for n in (7, 64, 65, 500):
        assert_bare_inverse(
            *registry.KINDS[name].build(np.random.default_rng(n), n, dtype), "pivoted"
        )


@pytest.mark.parametrize(
    ("n", "band", "lower", "method"),
    [
        (300, 300, False, "levinson"),
        (30_000, 30_000, False, "schur"),
        (300_000, 3, False, "banded"),
        (30_000, 30_000, True, "triangular"),
    ],
)
def test_automatic_choice_at_scale(n, band, lower, method):
    c = (1 + np.arange(n)) ** -1.2 * (np.arange(n) < band)
    r, b = c * (not lower), np.random.default_rng(0).standard_normal(n)
    A = so.Toeplitz(c, r)
    assert A.inv().method == method
    assert_close(scipy.linalg.matmul_toeplitz((c, r), A.inv() @ b), b, 1e-13)


@both_fields
def test_generator_algebra(dtype):
    rng, n = np.random.default_rng(0), 60
    (G, H), (P, Q) = random(rng, (2, n, 3), dtype), random(rng, (2, n, 2), dtype)
    A, a = so.ToeplitzLike(G, H), reference.toeplitz_like(G, H)
    B, b = so.ToeplitzLike(P, Q), reference.toeplitz_like(P, Q)
    T, t = registry.toeplitz(rng, n, dtype)
    for result, dense, rank in [
        (A, a, 3),
        (A + B, a + b, 5),
        (A + A, 2 * a, 3),
        (A @ B, a @ b, 6),
        (T + A, t + a, 5),
        (T @ B, t @ b, 4),
        (so.ToeplitzLike(np.c_[G, G], np.c_[H, 2 * H]), 3 * a, 3),
    ]:
        assert isinstance(result, so.ToeplitzLike)
        assert result.displacement_rank == rank == np.linalg.matrix_rank(displacement(dense), 1e-8)
        assert_close(result.compress().todense(), dense, 1e-13)
        left, right = result.generators()
        assert_close(left @ right.conj().T, displacement(dense), 1e-13)
        left, right = result.generators("upper-lower")
        assert left.shape[1] <= rank + 2
        assert_close(left @ right.conj().T, displacement(dense[::-1, ::-1])[::-1, ::-1], 1e-12)
        assert_close(so.ToeplitzLike.from_upper_lower(left, right).todense(), dense, 1e-12)
    assert (A - A).displacement_rank == 0
    assert (A + 1e-9 * B).compress(1e-6).displacement_rank == 3


@pytest.mark.parametrize("dtype", reference.DTYPES)
def test_from_operator(dtype):
    rng = np.random.default_rng(0)
    (S, s), (T, t) = (registry.toeplitz(rng, 300, dtype) for _ in range(2))
    G, H = random(rng, (2, 300, 20), dtype)
    for source, dense, rank in [
        (S @ T, reference.wide(s) @ t, 4),
        (s, s, 2),
        (S.inv(), np.linalg.inv(reference.wide(s)), 2),
        (so.ToeplitzLike(G, H), reference.toeplitz_like(G, H), 20),
    ]:
        A = so.ToeplitzLike.from_operator(source)
        assert (A.displacement_rank, A.dtype) == (rank, dtype)
        assert_close(A.todense(), dense, 500 * reference.eps(dtype))
    with pytest.raises(ValueError, match="max_rank=3"):
        so.ToeplitzLike.from_operator(S @ T, max_rank=3)
    with pytest.raises(ValueError, match="max_rank=32"):
        so.ToeplitzLike.from_operator(random(rng, (100, 100), dtype))


def test_from_operator_takes_few_products():
    n, calls = 50_000, []
    T = so.Toeplitz(0.9 ** np.arange(n))
    product = lambda x: calls.append(1) or T @ (T @ x)  # noqa: E731
    A = so.ToeplitzLike.from_operator(
        scipy.sparse.linalg.LinearOperator((n, n), product, product, dtype=float)
    )
    assert len(calls) < 100
    x = np.random.default_rng(0).standard_normal(n)
    assert_close(A @ x, product(x), 1e-12)


@pytest.mark.parametrize("order", [0, 1, 9, 100])
def test_levinson_durbin_against_statsmodels(order):
    acov = acovf(sm.datasets.sunspots.load().data["SUNACTIVITY"])
    model = so.levinson_durbin(acov, order)
    variance, ar, pacf = (
        their_levinson_durbin(acov, order, True)[:3] if order else (acov[0], [], [1])
    )
    assert_close(model.ar, ar, 1e-11)
    assert_close(model.reflection, pacf[1:], 1e-11)
    assert_close(model.variance, variance, 1e-12)


@both_fields
def test_levinson_durbin_at_an_order_for_doubling(dtype):
    x = random(np.random.default_rng(0), 40_000, dtype)
    acov = scipy.signal.correlate(x, x)[len(x) - 1 :][:12_000]
    model = so.levinson_durbin(acov)
    assert_close(scipy.linalg.matmul_toeplitz(acov[:-1], model.ar), acov[1:], 1e-12)
    assert_close(model.variance, (acov[0] - model.ar @ acov[1:].conj()).real, 1e-13)
    assert_close(model.reflection[:50], so.levinson_durbin(acov, 50).reflection, 1e-12)


def vector_autocovariances(x, lags):
    x = x - x.mean(axis=0)
    return np.array([x[k:].T @ x[: len(x) - k].conj() for k in range(lags)]) / len(x)


def assert_yule_walker(acov):
    order, p = len(acov) - 1, acov.shape[1]
    covariance = reference.block_toeplitz(acov[:-1].conj().mT, acov[:-1])
    expected = np.linalg.solve(covariance.T, np.hstack(acov[1:]).T).T.reshape(p, order, p)
    model = so.levinson_durbin(acov)
    assert_close(model.ar, expected.swapaxes(0, 1), 1e-10)
    assert_close(model.variance, acov[0] - (model.ar @ acov[1:].conj().mT).sum(axis=0), 1e-11)
    assert_close(model.reflection[2], so.levinson_durbin(acov, 3).ar[2], 1e-11)


def test_vector_autoregression_of_macrodata():
    levels = sm.datasets.macrodata.load().data[["realgdp", "realcons", "realinv"]].to_numpy()
    assert_yule_walker(vector_autocovariances(np.diff(np.log(levels), axis=0), 9))


@both_fields
@pytest.mark.parametrize("lags", [5, 700])
def test_vector_autoregression_of_noise(lags, dtype):
    assert_yule_walker(
        vector_autocovariances(random(np.random.default_rng(0), (6000, 2), dtype), lags)
    )


def test_a_vector_sequence_that_is_no_covariance():
    with pytest.raises(np.linalg.LinAlgError, match=r"not positive definite.*order 1"):
        so.levinson_durbin([np.eye(2), [[0, 2], [0, 0]]])


@pytest.mark.parametrize("gamma", [1e-11, 1e-6, -0.3, 2j])
def test_woodbury_keeps_its_digits(gamma):
    rng = np.random.default_rng(0)
    B = rng.standard_normal((300, 5)) / 20
    dense = gamma * np.eye(300) + B @ B.T
    b = np.c_[B @ np.ones(5), rng.standard_normal(300)]
    solution = so.solve(so.IdentityPlusLowRank(gamma, B), b)
    assert solution.method == "woodbury"
    assert backward_error(dense, solution.x, b) <= 50 * EPS


@pytest.mark.parametrize("least", [0, 1e-18, 1e-12])
@pytest.mark.parametrize("n", [20, 1500])
def test_update_of_a_singular_matrix(least, n):
    rng = np.random.default_rng(0)
    d, U, b = rng.uniform(1, 2, n), rng.standard_normal((n, 3)), rng.standard_normal(n)
    d[:2] = least
    A, dense = so.LowRankUpdate(d, U), np.diag(d) + U @ U.T
    solution = so.solve(A, b)
    assert n < 100 or solution.method.startswith("woodbury")
    assert backward_error(dense, solution.x, b) <= 50 * EPS
    assert_close(A.slogdet(), np.linalg.slogdet(dense), 1e-9)


def test_long_sums_in_a_low_rank_term_are_accurate_enough_to_check():
    n = 10**6 + 3
    solution = so.solve(so.IdentityPlusLowRank(1, np.full((n, 2), 0.1)), np.full(n, 0.3))
    assert solution.method == "woodbury"
    assert_close(solution.x, np.full(n, 0.3 / (1 + 0.02 * n)), 1e-10)


@pytest.mark.parametrize("mixing", [None, np.array([[1e6, 1], [1, 1e-4]])])
def test_levinson_durbin_warns_by_the_condition_number_of_the_correlations(mixing):
    def fit(noise):
        c = np.exp(-((np.arange(300) / 20) ** 2)) + noise * np.eye(1, 300)[0]
        return so.levinson_durbin(c if mixing is None else np.multiply.outer(c, mixing))

    fit(1e-10)  # A condition number of 4e11 gives no warning, which would be an error here.
    with pytest.warns(scipy.linalg.LinAlgWarning, match=r"e\+13"):
        fit(1e-12)
