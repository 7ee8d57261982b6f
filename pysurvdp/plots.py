"""Plots of estimates, samples and chains. Each returns matplotlib axes, and draws on `ax` if given one."""

from pysurvdp.output.estimate_plots import densities, direct, estimates
from pysurvdp.output.fit_plots import predictive, sample, trace

__all__ = ["densities", "direct", "estimates", "predictive", "sample", "trace"]
