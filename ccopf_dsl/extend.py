"""What it takes to write a coupling rule or a backend of your own."""

from ccopf_dsl.describe.ties import Aftermath, Coupling, Hold, HoldUntilLimit, Share, Tie
from ccopf_dsl.formulate.nlp import Nlp
from ccopf_dsl.formulate.quadratic.qcqp import Qcqp
from ccopf_dsl.solve.backend import Backend, Budget, Solution

__all__ = [
    "Aftermath",
    "Backend",
    "Budget",
    "Coupling",
    "Hold",
    "HoldUntilLimit",
    "Nlp",
    "Qcqp",
    "Share",
    "Solution",
    "Tie",
]
