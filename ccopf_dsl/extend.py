"""What it takes to write a coupling rule, a control, a device or a backend of your own."""

from ccopf_dsl.describe.controls import Adjusts, Control, Settings
from ccopf_dsl.describe.devices import Curve, Device
from ccopf_dsl.describe.ties import Aftermath, Coupling, Hold, HoldUntilLimit, Share, Tie
from ccopf_dsl.formulate.nlp import Nlp
from ccopf_dsl.formulate.quadratic.qcqp import Qcqp
from ccopf_dsl.solve.backend import Backend, Budget, Solution

__all__ = [
    "Adjusts",
    "Aftermath",
    "Backend",
    "Budget",
    "Control",
    "Coupling",
    "Curve",
    "Device",
    "Hold",
    "HoldUntilLimit",
    "Nlp",
    "Qcqp",
    "Settings",
    "Share",
    "Solution",
    "Tie",
]
