"""Cross-validation warns if it leaves x worse than y, and keeps quiet if it does not."""

import warnings

import numpy as np
import pytest
import scipy.ndimage
from scipy.linalg import LinAlgWarning

from structops import Convolution, deconvolve, lstsq

BOX = np.ones(9) / 9
DECAY = np.exp(-np.arange(15) / 3) / np.exp(-np.arange(15) / 3).sum()


def measured(x, kernel, boundary, noise, **options):
    """The operator and its data, in which y[i] belongs to x[i]."""
    A = Convolution(kernel, len(x), "same", boundary=boundary, **options)
    return A, A @ x + noise


def is_worse(solution, y, x):
    return np.linalg.norm(solution.x - x) > np.linalg.norm(y - x)


@pytest.mark.parametrize("boundary", ["wrap", "reflect"])
@pytest.mark.parametrize("signal", [lambda steps: steps, np.cumsum], ids=["white", "walk"])
def test_a_record_far_from_zero_warns_under_the_default_penalty(signal, boundary):
    rng = np.random.default_rng(0)
    x = 1000 + signal(rng.standard_normal(200))
    A, y = measured(x, BOX, boundary, 0.2 * rng.standard_normal(200))
    with pytest.warns(LinAlgWarning, match="far from zero"):
        assert is_worse(lstsq(A, y, reg="gcv"), y, x)
    assert not is_worse(lstsq(A, y, reg="auto", penalty="gradient"), y, x)


@pytest.mark.parametrize("length", [100, 150, 300])
@pytest.mark.parametrize("seed", [2, 3])
def test_smooth_noise_on_a_short_record_warns(seed, length):
    rng = np.random.default_rng(seed)
    x = np.cumsum(rng.standard_normal(length))
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal(length), 1.2)
    A, y = measured(x, BOX, "reflect", 2 * noise / noise.std())
    with pytest.warns(LinAlgWarning, match="coloured"):
        assert is_worse(lstsq(A, y, reg="gcv", penalty="gradient"), y, x)


def test_a_white_signal_under_a_mild_blur_is_seldom_taken_for_noise():
    with warnings.catch_warnings(record=True, action="always") as false_alarms:
        for seed in range(8):
            rng = np.random.default_rng(seed)
            x = rng.standard_normal(300)
            A, y = measured(x, DECAY, "wrap", 0.02 * rng.standard_normal(300), center=2)
            assert not is_worse(lstsq(A, y, reg="gcv"), y, x)
    assert len(false_alarms) <= 1


@pytest.mark.parametrize("weight", [None, 1e6])
def test_blank_items_and_equal_weights_do_not_hide_the_fault(weight):
    rng = np.random.default_rng(0)
    _, y = measured(1000 + rng.standard_normal(200), BOX, "wrap", 0.2 * rng.standard_normal(200))
    weights = None if weight is None else np.full(200, weight)
    with pytest.warns(LinAlgWarning, match="far from zero"):
        deconvolve([0 * y, y], BOX, boundary="wrap", axes=1, reg="gcv", weights=weights)
