"""The FFT layer, on both sides of each of its thresholds."""

import threading

import numpy as np
import pytest
import reference
import scipy.linalg
import scipy.signal
from reference import DTYPES, assert_close, eps, random, wide

import structops as so
from structops.fft import convolver, scrambled, transforms
from structops.fft.stencil import Stencil
from structops.linalg.banded.edges import EdgeCorrectedCirculant
from structops.support import threads

rng = np.random.default_rng(0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("n", "taps", "kind"),
    [
        (100, 5, convolver.DenseConvolver),
        (300, convolver.DIRECT_TAPS, convolver.Direct),
        (150_001, 3, convolver.Direct),
        (300, convolver.DIRECT_TAPS + 1, convolver.Spectral),
        (convolver.OVERLAP_SAVE_LENGTH - 2000, 1001, convolver.Spectral),
        (convolver.OVERLAP_SAVE_LENGTH + 1, 1001, convolver.OverlapSave),
        (200, 700, convolver.Spectral),
    ],
)
@pytest.mark.parametrize("mode", ["full", "same", "valid"])
def test_each_convolver(n, taps, kind, mode, dtype):
    kernel, x = random(rng, taps, dtype), random(rng, (n, 3), dtype)
    A = so.Convolution(kernel, n, mode)
    assert type(A._core._convolver) is kind
    expected = np.array([scipy.signal.convolve(wide(v), wide(kernel), mode) for v in x.T]).T
    assert_close(A @ x, expected, 10 * eps(dtype))
    assert_close(A @ x[:, 0], expected[:, 0], 10 * eps(dtype))
    y = random(rng, A.shape[0], dtype)
    size = np.linalg.norm(y) * np.linalg.norm(expected)
    assert_close(wide(A.H @ y).conj() @ x, y.conj() @ expected, 2 * eps(dtype), size)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [transforms.LONG_LENGTH // 2, transforms.LONG_LENGTH, 28 * 10**4])
@pytest.mark.parametrize("workers", [1, 2])
def test_long_transforms(n, dtype, workers):
    c, x = random(rng, n, dtype), random(rng, n, dtype)
    c[0] = 8 * n**0.5
    spectrum = np.fft.fft(wide(c))
    with so.set_workers(workers):
        C = so.Circulant(c)
        long = isinstance(C._diagonalised.fourier, transforms.LongTransform)
        assert long == (n >= transforms.LONG_LENGTH and n % 7 == 0)
        assert_close(C @ x, np.fft.ifft(spectrum * np.fft.fft(wide(x))), 10 * eps(dtype))
        assert_close(C.inv() @ x, np.fft.ifft(np.fft.fft(wide(x)) / spectrum), 10 * eps(dtype))
        assert_close(C.slogdet()[1], np.log(np.abs(spectrum)).sum(), 10 * eps(dtype))


@pytest.mark.parametrize("dims", [(300, 257), (41, 40, 47), (2, 70_000)])
@pytest.mark.parametrize("boundary", ["zero", "wrap", "reflect"])
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_large_multidimensional_products(dims, boundary, dtype):
    kernel, (x, y) = random(rng, (4, 3, 2)[: len(dims)], dtype), random(rng, (2, *dims), dtype)
    A = so.Convolution(kernel, dims, "same", boundary=boundary)
    expected = reference.convolve(wide(x), wide(kernel), "same", boundary)
    assert_close(A @ x, expected, 10 * eps(dtype))
    ours, theirs = (np.vdot(u.astype(np.clongdouble), v) for u, v in ((A.H @ y, x), (y, expected)))
    assert_close(ours, theirs, eps(dtype), 200 * x.size**0.5)


@pytest.mark.parametrize("seed", range(60))
def test_every_geometry_of_convolution(seed):
    """Even and odd kernels, longer than the data or not, on any axes in any order."""
    rng = np.random.default_rng(seed)
    dims = tuple(rng.integers(1, 7, rng.integers(1, 4)))
    axes = tuple(
        rng.permutation(len(dims))[: rng.integers(1, len(dims) + 1)] - seed % 2 * len(dims)
    )
    kernel = random(rng, rng.integers(1, 16 if len(axes) == 1 else 6, len(axes)), DTYPES[seed % 2])
    center = tuple(rng.integers(kernel.shape))
    cases = [("full", "zero", None), ("valid", "zero", None)]
    cases += [("same", b, c) for b in ("zero", "wrap", "reflect") for c in (None, center)]
    for mode, boundary, origin in cases:
        options = {"boundary": boundary, "axes": axes, "center": origin}
        try:
            dense = reference.convolution_matrix(kernel, dims, mode, **options)
        except ValueError:
            with pytest.raises(ValueError, match="valid"):
                so.Convolution(kernel, dims, mode, **options)
            continue
        A = so.Convolution(kernel, dims, mode, **options)
        assert_close(A @ np.eye(A.shape[1]), dense, 1e-14)
        assert_close(A.rmatmat(np.eye(A.shape[0])), dense.conj().T, 1e-14)
        assert_close(A.gram().todense(), dense.conj().T @ dense, 1e-14)


@pytest.mark.parametrize("n", [1, 2, 97, 2**18 - 1, 2**18 + 1, 10**7 + 19])
def test_fast_lengths_waste_little(n):
    length = transforms.fast_length(n)
    assert n <= length <= 1.12 * n + 1 and transforms.is_fast(length)


def test_set_workers_limits_the_threads():
    def names(limit):
        seen, barrier = set(), threading.Barrier(limit)

        def work(part):
            seen.add(threading.current_thread().name)
            barrier.wait(10)

        with so.set_workers(limit):
            threads.for_slices(work, 4, 1)
        return seen

    default = threads.workers()
    assert len(names(1)) == 1 and len(names(2)) == 2
    assert threads.workers() == default
    with pytest.raises(ValueError, match="at least 1"), so.set_workers(0):
        pass


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(
    ("n", "taps", "mode", "center"),
    [(8192, 300, "same", None), (9000, 1100, "same", 0), (9000, 7, "valid", None)],
)
def test_the_gram_matrix_of_a_truncated_convolution(n, taps, mode, center, dtype):
    rng = np.random.default_rng(0)
    kernel, x = random(rng, taps, dtype), random(rng, n, dtype)
    gram = so.Convolution(kernel, n, mode, center=center).gram()
    first = taps - 1 if mode == "valid" else (taps - 1) // 2 if center is None else center
    kept = np.zeros(n + taps - 1)
    kept[first : n if mode == "valid" else first + n] = 1
    assert_close(gram @ x, np.correlate(kept * np.convolve(x, kernel), kernel, "valid"), 1e-14)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("n", [16 * 16411, 125 * 2187])
def test_a_long_transform_of_padded_rows_is_the_dft_at_its_frequencies(n, dtype):
    fourier, x = transforms.transform((n,), dtype == np.float64), random(rng, (2, n - 5), dtype)
    assert isinstance(fourier, transforms.LongTransform)
    spectrum, places = fourier.forward(x), np.rint(n * fourier.frequencies()[0]).astype(int)
    assert_close(spectrum, np.fft.fft(x, n)[:, places], 10 * eps(dtype))
    assert_close(fourier.inverse(spectrum, (n - 9,), skip=3), x[:, 3:-4], 10 * eps(dtype))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("n", [transforms.LONG_LENGTH - 1, transforms.LONG_LENGTH + 1])
def test_the_edge_correction_by_either_transform(n, dtype):
    band, b = np.r_[8, random(rng, 2, dtype)], random(rng, (2, n), dtype)
    stencil = Stencil(np.r_[band[:0:-1].conj(), band], (2,))
    model = scipy.linalg.toeplitz(np.r_[band, np.zeros(7)])
    inverse = EdgeCorrectedCirculant(stencil, model, width=2, n=n)
    assert isinstance(inverse.fourier, scrambled.Scrambled) == (n >= transforms.LONG_LENGTH)
    expected = scipy.linalg.solveh_banded(np.tile(band[:, None], n), b.T, lower=True).T
    assert_close(inverse.solve(b), expected, 10 * eps(dtype))
