"""Stationary time series: Gaussian processes, and autoregressive models."""
