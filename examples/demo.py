"""Restore a blurred photograph and a smeared record, each by the route that the planner picks.

Data: scikit-image's `camera` (Lav Varshney, CC0), and the yearly sunspot numbers of the US National
Geophysical Data Center, from statsmodels.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from gallery import disc, error, save, show
from statsmodels.datasets import sunspots

from structops import Convolution, deconvolve


def restore(name, truth, kernel, noise, reg):
    blurred = Convolution(kernel, truth.shape, "same") @ truth
    blurred += noise * np.random.default_rng(0).standard_normal(truth.shape)
    start = time.perf_counter()
    solution = deconvolve(blurred, kernel, "same", reg=reg, penalty="gradient", rtol=1e-7)
    print(f"{name}: {solution}")
    print(f"Took {time.perf_counter() - start:.2f} s.", end=" ")
    print(f"Error {error(blurred, truth):.1%} before, {error(solution.x, truth):.1%} after.\n")
    return blurred, solution


def main(small=False):
    figure, axes = plt.subplot_mosaic("abc;ddd", figsize=(10.5, 6), height_ratios=[3, 2])

    photograph = skimage.data.camera()[:: 4 if small else 1, :: 4 if small else 1] / 255
    blurred, image = restore("Photograph", photograph, disc(2 if small else 7), 0.002, 4e-4)
    show(axes["a"], photograph, "Original")
    show(axes["b"], blurred, "Out of focus, with noise")
    show(axes["c"], image.x, f"Restored by {image.method}")

    years, counts = sunspots.load_pandas().data.to_numpy().T
    sensor = np.exp(-np.abs(np.arange(-15, 16)) / 3)
    smeared, record = restore("Sunspots", counts, sensor / sensor.sum(), 0.5, "gcv")
    axes["d"].plot(years, counts, "0.75", linewidth=3, label="Yearly sunspot number")
    axes["d"].plot(years, smeared, "C1", label="Smeared, with noise")
    axes["d"].plot(years, record.x, "C0", linewidth=1, label=f"Restored by {record.method}")
    axes["d"].legend(ncols=3, loc="upper left")
    axes["d"].margins(x=0)
    save(figure, "demo")
    return image, record


if __name__ == "__main__":
    main()
