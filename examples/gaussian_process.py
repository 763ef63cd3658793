"""Fit a Gaussian process to the Mauna Loa CO2 record by maximum likelihood, and forecast.

On an even grid a stationary covariance is Toeplitz, and one factorisation gives both terms of the
likelihood: the solve and the determinant.

Data: weekly means by C. D. Keeling and T. P. Whorf (Scripps Institution of Oceanography), from
statsmodels. The few missing weeks are interpolated.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from gallery import save
from statsmodels.datasets import co2

from structops import Toeplitz

WEEK = 7 / 365.25


def covariance(lags, parameters):
    """A long-term trend, a yearly cycle that drifts, and weather. Lags are in years."""
    trend, span, cycle, sharpness, weather, memory, noise = np.exp(parameters)
    return (
        trend**2 * np.exp(-((lags / span) ** 2))
        + cycle**2 * np.exp(-sharpness * np.sin(np.pi * lags) ** 2 - (lags / 100) ** 2)
        + weather**2 * np.exp(-np.abs(lags) / memory)
        + noise**2 * (lags == 0)
    )


def main(small=False):
    record = co2.load_pandas().data.co2.interpolate().to_numpy()[: 600 if small else None]
    t, mean = WEEK * np.arange(len(record)), record.mean()
    seen = len(record) * 4 // 5
    y = record[:seen] - mean

    def deviance(parameters):
        K = Toeplitz(covariance(t[:seen], parameters))
        return y @ (K.inv() @ y) + K.slogdet().logabsdet

    start = np.log([50, 70, 3, 1, 0.5, 0.5, 0.3])
    bounds = np.c_[start - 2, start + 2]
    fit = scipy.optimize.minimize(deviance, start, bounds=bounds, options={"eps": 1e-4})
    print(f"{fit.nfev} likelihoods of {seen} samples; parameters {np.exp(fit.x).round(2)}")

    c = covariance(t, fit.x)
    inverse, cross = Toeplitz(c[:seen]).inv(), Toeplitz(c[seen:], c[seen:0:-1])
    forecast = mean + cross @ (inverse @ y)
    columns = cross.H.todense()
    spread = 2 * np.sqrt(c[0] - np.sum(columns * (inverse @ columns), axis=0))

    figure, axes = plt.subplots(figsize=(9, 3.6))
    years = 1958.24 + t
    axes.plot(years, record, "k", linewidth=0.7, label="Measured")
    axes.plot(years[seen:], forecast, "C1", linewidth=1, label="Forecast, with two deviations")
    axes.fill_between(years[seen:], forecast - spread, forecast + spread, color="C1", alpha=0.3)
    axes.set(xlabel="Year", ylabel="CO$_2$ (ppm)")
    axes.legend()
    save(figure, "gaussian_process")
    return np.abs(forecast - record[seen:]).max()


if __name__ == "__main__":
    main()
