"""Contingency-constrained AC optimal power flow: describe a study, solve it, and read a checked answer."""

from importlib import import_module
from typing import TYPE_CHECKING

from ccopf_dsl.caches import no_collection

with no_collection(lasting=True):
    from ccopf_dsl.describe import cases
    from ccopf_dsl.describe.changes import GeneratorChange, LoadChange, ShuntChange
    from ccopf_dsl.describe.choices import Switching
    from ccopf_dsl.describe.costs import PiecewiseLinear, Polynomial, PVBattery, Thermal
    from ccopf_dsl.describe.coupling import Automatic, Redispatch, SameDispatch, SamePhasors, SameVoltages
    from ccopf_dsl.describe.elements import Branch, Bus, Capability, DCLine, Generator
    from ccopf_dsl.describe.limits import Limit, flow, output, reactive_output, total, voltage
    from ccopf_dsl.describe.loads import Load
    from ccopf_dsl.describe.network import Network
    from ccopf_dsl.describe.objectives import Penalty, Shedding, maximize, minimize
    from ccopf_dsl.describe.outages import Outage, n_minus_1
    from ccopf_dsl.describe.schemes import Scheme, loading
    from ccopf_dsl.describe.stages import Stage
    from ccopf_dsl.describe.storage import Storage
    from ccopf_dsl.describe.transfer import area
    from ccopf_dsl.errors import BackendError, CcopfError, InputError, Notice
    from ccopf_dsl.files.contingencies import read_contingencies, read_monitored
    from ccopf_dsl.files.networks import read_network, write_network
    from ccopf_dsl.present.transfer import Transfer
    from ccopf_dsl.results.answer import Status
    from ccopf_dsl.results.state import Remedy, StateResult, Verdict
    from ccopf_dsl.schedule import Schedule, ScheduleResult
    from ccopf_dsl.study import Result, Study
    from ccopf_dsl.sweeps import sweep
    from ccopf_dsl.transfers import transfer
    from ccopf_dsl.uncertainty import Uncertainty
    from ccopf_dsl.verify.violation import Violation

__all__ = [
    "Automatic",
    "BackendError",
    "Branch",
    "Bus",
    "Capability",
    "CcopfError",
    "DCLine",
    "Generator",
    "GeneratorChange",
    "InputError",
    "Limit",
    "Load",
    "LoadChange",
    "Network",
    "Notice",
    "Outage",
    "PVBattery",
    "Penalty",
    "PiecewiseLinear",
    "Polynomial",
    "Redispatch",
    "Remedy",
    "Result",
    "SameDispatch",
    "SamePhasors",
    "SameVoltages",
    "Schedule",
    "ScheduleResult",
    "Scheme",
    "Shedding",
    "ShuntChange",
    "Stage",
    "StateResult",
    "Status",
    "Storage",
    "Study",
    "Switching",
    "Thermal",
    "Transfer",
    "Uncertainty",
    "Verdict",
    "Violation",
    "area",
    "cases",
    "flow",
    "loading",
    "maximize",
    "minimize",
    "n_minus_1",
    "output",
    "reactive_output",
    "read_contingencies",
    "read_monitored",
    "read_network",
    "sweep",
    "total",
    "transfer",
    "voltage",
    "write_network",
]

if not TYPE_CHECKING:

    def __getattr__(name):
        """`ccopf_dsl.plots` loads on first use, because matplotlib is slow to import."""
        if name == "plots":
            return import_module("ccopf_dsl.plots")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
