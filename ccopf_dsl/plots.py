"""Plots of results. Each returns its matplotlib figure, and draws on `ax` if you give one."""

from ccopf_dsl.present.plots.diagram import network
from ccopf_dsl.present.plots.profiles import dispatch, loading, voltages
from ccopf_dsl.present.plots.rankings import costs, severity
from ccopf_dsl.present.plots.risk import cost_of_risk, spread
from ccopf_dsl.present.plots.settings import controls, shedding
from ccopf_dsl.present.plots.timeline import timeline
from ccopf_dsl.present.schedule.plot import day

__all__ = [
    "controls",
    "cost_of_risk",
    "costs",
    "day",
    "dispatch",
    "loading",
    "network",
    "severity",
    "shedding",
    "spread",
    "timeline",
    "voltages",
]
