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
    """By the bus of each plant: 0 holds its voltage, +1 sits at Qmax and sags, −1 sits at Qmin and rises."""
    output: Ints
    """Per unit: 0 takes its share, ±1 has stopped at Pmax or Pmin, ±2 covers what the others cannot."""

    @classmethod
    def unsaturated(cls, state: State) -> "ActiveSet":
        return cls(np.zeros(len(state.energised.live), int), np.zeros(len(state.energised.running), int))


COUPLING_SCALES = {"p": 1.0, "q": 1.0, "vm": 10.0, "va": 10.0}
"""A change of voltage moves about ten times its size in power, so breaking its coupling counts ten times as much."""


@frozen
class Softness:
    """The infeasibility that each p.u. past a constraint counts as. None keeps it hard, and 0 leaves limits out.

    A limit that the study prices is soft at that price, whatever this says.
    """

    limits: float | None = None
    coupling: float | None = None
    balance: float | None = None
    pieces: float | None = None
    """For the edges of the active set's pieces. Where many meet in a corner, hard edges leave no interior."""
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
    """By how much each limit is eased, in p.u."""
    pinned: Mapping[str, Floats] = field(factory=dict)
    """Discrete choices that have been made, such as a tap's step, by name. NaN leaves one open."""
