"""Plots of results. Each returns its matplotlib figure, and draws on `ax` if you give one."""

from ccopf_dsl.present.plots.diagram import network
from ccopf_dsl.present.plots.profiles import dispatch, loading, voltages
from ccopf_dsl.present.plots.rankings import costs, severity

__all__ = ["costs", "dispatch", "loading", "network", "severity", "voltages"]
