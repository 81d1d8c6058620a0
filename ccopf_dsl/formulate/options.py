"""How a state is to enter the extensive form."""

from collections.abc import Mapping

import numpy as np
from attrs import field, frozen

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State


@frozen(eq=False)
class ActiveSet:
    """Which piece of each piecewise coupling constraint applies. With these fixed, the problem is smooth."""

    voltage: Ints
    """At each plant's bus: 0 if it holds its voltage, +1 if it is at Qmax and the voltage sags, −1 if at Qmin."""
    output: Ints
    """For each unit: 0 if it takes its share, ±1 if it has stopped at Pmax or Pmin, ±2 if it covers the remainder."""

    @classmethod
    def unsaturated(cls, state: State) -> "ActiveSet":
        return cls(np.zeros(len(state.energised.live), int), np.zeros(len(state.energised.running), int))


COUPLING_SCALES = {"p": 1.0, "q": 1.0, "vm": 10.0, "va": 10.0}
"""A change of voltage moves about ten times as many p.u. of power, so its coupling constraint weighs ten times as much.
"""


@frozen
class Softness:
    """The weight of each kind of constraint in the infeasibility. None keeps the constraints hard, and 0 drops limits.

    A limit that the study prices is soft at that price, whatever its weight here.
    """

    limits: float | None = None
    coupling: float | None = None
    balance: float | None = None
    pieces: float | None = None
    """For the inequalities that keep a state on its piece of the active set.

    Where many pieces meet, hard inequalities would leave an interior-point method no interior.
    """
    near: float = np.inf
    """In p.u. of power. A variable that starts further than this inside its limits gets no slack, only hard bounds."""


@frozen(eq=False)
class StateOptions:
    state: State
    start: Point | None = None
    """By default a base state starts from the case's set-points, and the others from their parent."""
    softness: Softness = Softness()
    active_set: ActiveSet | None = None
    """None drops the piecewise coupling constraints, which gives a relaxation of the study."""
    slack_allowance: float = 0.0
    """Every limit is wider by this many p.u."""
    pinned: Mapping[str, Floats] = field(factory=dict)
    """Discrete choices that have been made, such as a tap's step, by name. NaN leaves one open."""
