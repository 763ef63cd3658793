"""Near-linear elimination with pivoting, the search for a shift, and the bars that show both."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import registry
import scipy.linalg
import sweep_large
from families import hard_families
from reference import EPS, assert_close, backward_error, random

import structops as so
from structops.linalg.pivoting import hierarchical
from structops.linalg.pivoting.arcs import Circle
from structops.linalg.pivoting.small_matrices import add_product, echelon
from structops.solvers.factorisations import toeplitz
from structops.solvers.factorisations.catalogue import checked_inverse
from structops.support import progress


def eliminated(A, allowed_bytes=np.inf):
    return hierarchical.HierarchicalLU(A._as_displacement().generators(), allowed_bytes)


@pytest.mark.parametrize(("m", "k", "n"), [(1, 1, 1), (3, 0, 2), (4, 5, 8), (7, 9, 11)])
def test_small_products(m, k, n):
    rng = np.random.default_rng(0)
    a, b, c = (random(rng, shape, complex) for shape in [(m, k), (k, n), (m, n)])
    for left in (a, np.asfortranarray(a)):
        assert_close(add_product(c.copy(), left, b, -1.0), c - a @ b, 10 * EPS)


def test_the_echelon_form_stops_at_the_rank():
    rng = np.random.default_rng(0)
    matrix = random(rng, (20, 7), complex) @ random(rng, (7, 30), complex)
    form = echelon(matrix, 1e-13)
    assert len(form.rows) == 7
    assert_close(matrix[:, form.columns[:7]] @ form.others, matrix[:, form.columns[7:]], 1e-13)


@pytest.mark.parametrize(("n", "length"), [(2, 1), (100, 50), (3001, 37), (10**6, 250_000)])
def test_the_proxies_give_every_entry_of_the_kernel(n, length):
    rng, circle = np.random.default_rng(0), Circle(n)

    def sample(count):
        distances = (count ** rng.random(150)).astype(int) - 1
        return np.r_[distances, count - 1 - distances]

    def kernel(x, y):
        lags = np.subtract.outer(x, y)
        return 1 / np.sin(np.pi / (2 * n) * np.minimum(lags, 2 * n - lags))

    arc = circle.arc(length)
    rows, columns = 2 * (length + sample(n - length)), 2 * sample(length) + 1
    interpolated = circle.interpolation(arc, rows) @ kernel(arc.proxies, columns)
    assert np.abs(interpolated / kernel(rows, columns) - 1).max() < 2e-12
    assert len(arc.proxies) < 90


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("name", ["toeplitz", "block_toeplitz", "toeplitz_like"])
@pytest.mark.parametrize("n", [1, 2, 50, 601])
def test_the_bare_elimination(n, name, dtype, monkeypatch):
    monkeypatch.setattr(hierarchical, "LEAF_RATIO", 1.2)
    rng = np.random.default_rng(n)
    A, dense = registry.KINDS[name].build(rng, n, dtype)
    factors, b = eliminated(A), random(rng, (5, len(dense)), dtype)
    assert n < 600 or factors.tree.halves[0].halves
    assert_close(factors.solve(b), np.linalg.solve(dense, b.T).T, 1e-13)
    assert_close(factors.solve(b, adjoint=True), np.linalg.solve(dense.conj().T, b.T).T, 1e-13)
    assert_close(factors.slogdet(), np.linalg.slogdet(dense), 1e-13, len(dense))


@pytest.mark.parametrize("family", hard_families(8))
def test_without_refinement_its_error_is_that_of_the_compression(family):
    c, r = hard_families(700)[family]
    A, dense = so.Toeplitz(c, r), scipy.linalg.toeplitz(c, r)
    b = dense @ np.random.default_rng(0).standard_normal(len(c))
    assert backward_error(dense, eliminated(A).solve(b[None])[0], b) <= 1e-13
    if np.linalg.cond(dense) < 1e7:
        assert_close(A.slogdet("hierarchical"), np.linalg.slogdet(dense), 1e-9, 1)


def test_rounding_errors_do_not_grow_with_the_size():
    """A skeleton that is fitted to rounding errors would lose three digits here."""
    c = np.r_[1e-14, 0.5 ** np.arange(1, 12_000)]
    A, x = so.Toeplitz(c), np.random.default_rng(0).standard_normal(len(c))
    solved = eliminated(A).solve((A @ x)[None])[0]
    assert_close(scipy.linalg.matmul_toeplitz(c, solved), A @ x, 50 * EPS)


def test_factors_that_do_not_fit_are_computed_again(monkeypatch):
    monkeypatch.setattr(hierarchical, "BRANCH_ROWS", 150)
    c, r, b = random(np.random.default_rng(0), (3, 1000), complex)
    A = so.Toeplitz(c, r)
    whole, part = eliminated(A), pickle.loads(pickle.dumps(eliminated(A, allowed_bytes=1.5e6)))
    branches = [branch for half in part.tree.halves for branch in half.halves]
    assert {type(branch).__name__ for branch in branches} == {"_Span", "_Tree"}
    for adjoint in (False, True):
        assert_close(part.solve(b[None], adjoint), whole.solve(b[None], adjoint), 1e-12)


@pytest.fixture
def nothing_quadratic(monkeypatch):
    monkeypatch.setattr(toeplitz, "pivoted", None)


def test_a_chirp_is_found_singular(nothing_quadratic):
    k = np.arange(6000)
    chirp = np.exp(0.77j * np.pi * k**2 / len(k))
    with pytest.raises(so.SingularMatrixError):
        so.solve(so.Toeplitz(chirp, chirp), np.ones(len(k)))


def test_a_refusal_lets_go_of_the_factors():
    A = so.Toeplitz(np.cos(0.3 * np.arange(3000)))
    inverse = weakref.ref(checked_inverse(A))
    gc.disable()
    try:
        with pytest.raises(so.SingularMatrixError):
            so.solve(A, np.ones(3000))
        del A
        assert inverse() is None
    finally:
        gc.enable()


def test_the_cyclic_shift_has_an_inverse_and_a_determinant(nothing_quadratic):
    k = np.arange(6000.0)
    A = so.Toeplitz(2.0 * (k == 1), 2.0 * (k == k[-1]))
    assert A.inv().method == "hierarchical"
    assert_close(A.inv() @ k, np.roll(k, -1) / 2, 1e-14)
    assert_close(A.slogdet(), [-1, len(k) * np.log(2)], 1e-14)


@pytest.mark.parametrize("family", ["distance", "geometric, tiny diagonal"])
def test_the_shift_is_lowered_or_raised_to_suit(family):
    """At the first shift, one has factors of another matrix and the other has useless ones."""
    k = np.arange(40_002.0)
    c = k if family == "distance" else np.where(k == 0, 1e-14, 0.5**k)
    solution = so.solve(so.Toeplitz(c), np.cos(k**2), method="direct")
    assert solution.method == "schur+gmres" and "shifted" in solution.reason
    assert int(solution.reason.split("GMRES took ")[1].split()[0]) <= 15
    residual = scipy.linalg.matmul_toeplitz(c, solution.x) - np.cos(k**2)
    assert np.linalg.norm(residual) <= 50 * EPS * c.sum() * np.linalg.norm(solution.x)


def test_a_slice_of_the_large_sweep():
    verdicts = [sweep_large.judge(seed, 17_000, 18_000) for seed in (1002, 1003, 1006, 1041)]
    assert [verdict.fault for verdict in verdicts] == [""] * 4


@pytest.mark.parametrize(
    "method", ["levinson", "schur", "schur+gmres", "bitmead-anderson", "pivoted", "hierarchical"]
)
def test_direct_methods_show_their_progress(method, capsys, monkeypatch):
    A, b = so.Toeplitz(0.5 ** np.arange(1500), 0.4 ** np.arange(1500)), np.ones(1500)
    shares, show = [], progress.Progress._show_task
    monkeypatch.setattr(progress.Progress, "_show_task", lambda *a: shares.append(a[1]) or show(*a))
    monkeypatch.setattr(progress, "NOTICEABLE", 0.0)
    so.solve(1 * A, b, method=method)
    assert not (shares or capsys.readouterr().err)
    so.solve(A, b, method=method, progress=True)
    assert f"structops, {method}" in capsys.readouterr().err
    assert shares[0] == 0 and 0.5 < max(shares) <= 1


def test_a_dense_route_says_how_long_it_should_take_unless_that_is_no_time(capsys, monkeypatch):
    matrix = np.random.default_rng(0).standard_normal((30, 20))
    so.lstsq(matrix, np.ones(30), method="dense", progress=True)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "NOTICEABLE", 0.0)
    so.lstsq(matrix, np.ones(30), method="dense", progress=True)
    assert "should take" in capsys.readouterr().err
