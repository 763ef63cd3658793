"""Data as people have it: compressed, rounded, masked, with dead traces, and in the wrong call."""

import io
import warnings

import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
import scipy.signal
import skimage.data
from reference import assert_close
from scipy.linalg import LinAlgWarning
from test_regularisation import disc, gaussian

import structops as so
from structops import deconvolve

rng = np.random.default_rng(0)
CAMERA = skimage.data.camera() / 255
RULES = [{"reg": "gcv"}, {"reg": "discrepancy", "noise": 0.02}]


def as_jpeg(image, quality):
    file = io.BytesIO()
    PIL.Image.fromarray(np.uint8(np.round(255 * image))).save(file, "JPEG", quality=quality)
    return np.asarray(PIL.Image.open(file)) / 255


def resampled(image):
    noise = 0.01 * rng.standard_normal(image.shape)
    return image + scipy.ndimage.convolve(noise, np.outer([1, 2, 1], [1, 2, 1]) / 16)


DAMAGE = {
    "jpeg 90": lambda image: as_jpeg(image, 90),
    "jpeg 75": lambda image: as_jpeg(image, 75),
    "resampled": resampled,
}


def test_a_jpeg_comes_out_better_than_it_went_in():
    y = as_jpeg(scipy.ndimage.convolve(CAMERA, gaussian(2, 2)), 90)
    solution = deconvolve(y, gaussian(2, 2), boundary="reflect", reg="gcv")
    assert "guard" in solution.reason
    assert np.linalg.norm(solution.x - CAMERA) < 0.85 * np.linalg.norm(y - CAMERA)


@pytest.mark.parametrize("penalty", [None, "gradient"])
@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    ("kernel", "boundary"),
    [(gaussian(1, 2), "reflect"), (gaussian(3, 2), "wrap"), (disc(4), "reflect")],
)
def test_coloured_noise_is_not_taken_for_signal(kernel, boundary, damage, penalty):
    x = skimage.data.astronaut()[40:200, 150:310, 1] / 255
    A = so.Convolution(kernel, x.shape, boundary=boundary)
    y = DAMAGE[damage](np.clip(A @ x, 0, 1))

    def error(reg):
        return np.linalg.norm(so.lstsq(A, y, reg=reg, penalty=penalty).x - x)

    chosen = error("gcv")
    assert chosen < np.linalg.norm(y - x)
    # Noise that is blurred much as the scene is cannot be told from grain in the scene.
    if not (damage == "resampled" and np.array_equal(kernel, gaussian(1, 2))):
        assert chosen <= 1.3 * min(map(error, np.logspace(-4, 0, 17)))


def test_the_guard_works_without_a_closed_form():
    x, kernel = CAMERA[200:203].ravel(), gaussian(2, 1)
    noise = np.convolve(rng.standard_normal(len(x)), gaussian(1, 1), "same")
    y = np.convolve(x, kernel, "same") + 0.01 * noise
    solution = deconvolve(y, kernel, "same", reg="gcv", penalty="gradient")
    assert "guard" in solution.reason and solution.method in ("woodbury", "banded")
    assert np.linalg.norm(solution.x - x) < np.linalg.norm(y - x)


def traces(count=3):
    blurred = scipy.signal.convolve(CAMERA[300 : 300 + count], gaussian(2, 1)[None], "same")
    return blurred + 0.02 * rng.standard_normal(blurred.shape)


def chosen_reg(y, weights, rule):
    return deconvolve(y, gaussian(2, 1), "same", axes=1, weights=weights, **rule).reg


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("first_weight", [0, 1e-12])
def test_an_empty_item_has_no_say_wherever_it_stands(first_weight, rule):
    y, weights = traces(), np.array([[first_weight], [1], [1]])
    expected = chosen_reg(y[1:], None, rule)
    for order in ([0, 1, 2], [1, 0, 2], [2, 1, 0]):
        assert chosen_reg(y[order], weights[order], rule) == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_dead_traces_and_nearly_empty_ones_have_no_say(rule):
    y = traces()
    expected = chosen_reg(y, None, rule)
    assert chosen_reg(np.vstack([0 * y, y]), None, rule) == pytest.approx(expected, 1e-6)
    weights = np.ones((4, y.shape[1]))
    weights[0, 3:] = 0
    assert chosen_reg(np.vstack([y[:1], y]), weights, rule) == pytest.approx(expected, 0.2)


def test_the_search_heeds_maxiter_and_shows_its_progress(capsys, monkeypatch):
    y = so.Convolution(disc(2), (50, 50), "same") @ CAMERA[:50, :50]
    y += 0.01 * rng.standard_normal(y.shape)
    options = {"reg": "gcv", "penalty": "gradient"}
    steps, observe = [], so.solvers.run.Run.observe
    monkeypatch.setattr(
        so.solvers.run.Run, "observe", lambda run, *a: observe(run, *a) or steps.append(run)
    )
    with pytest.warns(so.ConvergenceWarning) as caught:
        deconvolve(y, disc(2), "same", maxiter=4, progress=True, **options)
    assert "cut short" in str(caught[0].message)
    assert len(set(steps)) > 3 and max(len(run.history) for run in steps) == 4
    shown = capsys.readouterr().err
    assert "trying reg" in shown and f"{len(steps)} steps" in shown


@pytest.mark.parametrize("size", [64, 60, 40])
def test_a_padded_kernel_in_the_default_mode_names_the_call_that_was_meant(size):
    psf = np.pad(gaussian(2, 2), (size // 2 - 8, size // 2 - 9))
    image = scipy.signal.convolve(CAMERA[200:264, 200:264], psf, "same")
    with pytest.warns(LinAlgWarning, match="mode='same'"):
        deconvolve(image, psf, reg=1e-6)
    assert deconvolve(image, psf, "full", reg=1e-6).x.shape == (65 - size,) * 2
    truly_full = scipy.signal.convolve(CAMERA[: 65 - size, : 65 - size], psf)
    assert deconvolve(truly_full, psf, reg=1e-6).converged


@pytest.mark.parametrize(
    ("x", "kernel", "boundary"),
    [
        (CAMERA, np.ones((5, 5)) / 25, "reflect"),
        (CAMERA[:151, :152], gaussian(1, 2), "wrap"),
        (CAMERA[300], np.array([1, 2, 1]) / 4, "zero"),
    ],
)
def test_rounding_that_was_amplified_gets_a_warning_and_exact_data_none(x, kernel, boundary):
    y = so.Convolution(kernel, x.shape, "same", boundary=boundary) @ (255 * x)
    assert_close(deconvolve(y, kernel, "same", boundary=boundary).x, 255 * x, 1e-8)
    with pytest.warns(LinAlgWarning, match="amplified.*set reg"):
        deconvolve(np.uint8(np.round(y)), kernel, "same", boundary=boundary)


@pytest.mark.parametrize("kernel", [np.ones((5, 5)), np.ones((4, 4)), gaussian(1, 2)])
def test_no_exact_data_passes_for_noise(kernel):
    white, (i, j) = rng.standard_normal((61, 62)), np.indices((61, 62))
    A = so.Convolution(kernel, white.shape, "full")
    for x in (
        white,
        white.cumsum(axis=0),
        np.diff(white, 3, prepend=np.zeros((61, 3))),
        white * (rng.random(white.shape) < 0.01),
        (-1.0) ** (i + j),
        np.cos(0.4 * np.pi * i) + 1e-3 * white,
    ):
        with warnings.catch_warnings(action="error"):
            assert_close(deconvolve(A @ x, kernel).x, x, 1e-6)


class Frame:
    """Like astropy's `CCDData`, which turns into a masked array, and whose mask may be `None`."""

    def __init__(self, data, mask):
        self.data, self.mask = data, mask

    def __array__(self, dtype=None, copy=None):
        return np.ma.array(self.data, mask=self.mask)


def test_an_object_with_a_mask_has_missing_samples():
    y, mask = CAMERA[:20, :21].copy(), rng.random((20, 21)) < 0.1
    options = {"kernel": disc(1), "mode": "same", "reg": 0.01}
    assert_close(deconvolve(Frame(y, None), **options).x, deconvolve(y, **options).x, 0)
    expected = deconvolve(y, weights=~mask, **options).x
    y[mask] = 1e9
    assert_close(deconvolve(Frame(y, mask), **options).x, expected, 0)
    assert_close(deconvolve([Frame(y, mask)], axes=(1, 2), **options).x[0], expected, 1e-12)
    with pytest.raises(ValueError, match="masked"):
        so.Circulant(Frame(y, mask))


@pytest.mark.parametrize(
    ("shape", "axes"), [((3, 40, 50), "1, 2"), ((40, 50, 3), "0, 1"), ((9, 40, 2, 50), "1, 3")]
)
def test_the_hint_names_the_axes_of_the_image(shape, axes):
    with pytest.raises(ValueError, match=rf"axes=\({axes}\)"):
        deconvolve(np.ones(shape), disc(1))


def test_no_feasible_direct_route_is_both_kinds_of_error():
    A = so.Convolution(disc(2), (1000, 1000), "same")
    with pytest.raises(np.linalg.LinAlgError, match="no feasible route") as caught:
        so.lstsq(A, np.ones(A.dimsd), reg=1, method="direct")
    assert isinstance(caught.value, ValueError)


def test_noise_that_fades_where_a_mild_blur_does_is_not_inverted_whole():
    kernel = gaussian(1.0, 2)
    scene = skimage.data.coins()[100:228, 150:278].astype(float)
    noisy = scipy.ndimage.convolve(scene, kernel) + 2 * np.random.default_rng(0).normal(
        size=scene.shape
    )
    y, truth = (scipy.ndimage.shift(a, 0.5, order=1, mode="reflect") for a in (noisy, scene))
    solution = deconvolve(y, kernel, boundary="reflect", reg="gcv")
    assert "guard" in solution.reason
    assert np.linalg.norm(solution.x - truth) < 0.8 * np.linalg.norm(y - truth)


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_noise_that_only_the_edges_amplify_gets_a_warning(seed):
    rng = np.random.default_rng(seed)
    kernel, x = rng.random((5, 5)) / 12, np.kron(rng.random((5, 5)), np.ones((8, 8)))
    y = scipy.signal.convolve(x, kernel, "same")
    assert_close(deconvolve(y, kernel, "same").x, x, 1e-5)
    with pytest.warns(LinAlgWarning, match="amplified"):
        deconvolve(y + 0.01 * rng.standard_normal(y.shape), kernel, "same")


def test_blank_items_have_no_say_in_the_discrepancy_of_a_prior():
    y, rule = traces()[:1], {"penalty": "tv", "reg": "discrepancy", "noise": 0.05}
    expected = chosen_reg(y, None, rule)
    assert chosen_reg(np.vstack([y, 0 * y, 0 * y]), None, rule) == pytest.approx(expected, 1e-6)


def test_amplified_noise_is_looked_for_all_over_a_batch():
    kernel = np.ones((1, 9)) / 9  # Each row is an item, and the first rows show only sky.
    y = scipy.ndimage.convolve(skimage.data.camera().astype(float), kernel)
    y += 4 * np.random.default_rng(0).normal(size=y.shape)
    with pytest.warns(LinAlgWarning, match="amplified"):
        deconvolve(y, kernel, boundary="reflect")


def test_a_noisy_response_to_a_long_input_is_not_taken_for_the_wrong_mode():
    generator = np.random.default_rng(0)
    response, excitation = generator.normal(size=10), generator.normal(size=5000)
    y = np.convolve(response, excitation)
    y += 1.5 * y.std() * generator.normal(size=len(y))
    with warnings.catch_warnings(action="error"):
        assert_close(deconvolve(y, excitation).x, response, 0.1)
