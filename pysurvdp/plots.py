"""Plots and maps of estimates, samples and chains. Each returns matplotlib axes, and draws on `ax` if given one."""

from pysurvdp.output.estimate_plots import densities, direct, estimates
from pysurvdp.output.fit_plots import predictive, residuals, sample, trace
from pysurvdp.output.maps import map

__all__ = ["densities", "direct", "estimates", "map", "predictive", "residuals", "sample", "trace"]
