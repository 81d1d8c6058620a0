"""How a state is to enter the extensive form."""

from collections.abc import Mapping

import numpy as np
from attrs import field, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State


@frozen(eq=False)
class ActiveSet:
    """Which piece of each piecewise tie applies. With these fixed, the problem is smooth."""

    voltage: Ints
    """By the bus of each plant: 0 holds its voltage, +1 sits at Qmax and sags, −1 sits at Qmin and rises."""
    output: Ints
    """Per unit: 0 takes its share, ±1 has stopped at Pmax or Pmin, ±2 covers what the others cannot."""

    @classmethod
    def unsaturated(cls, state: State) -> "ActiveSet":
        return cls(np.zeros(len(state.energised.live), int), np.zeros(len(state.energised.running), int))


@frozen(eq=False)
class Softness:
    """How much passing a constraint counts as violation. None keeps it hard, and 0 for limits leaves them out.

    A limit that the study prices is soft at that price, whatever this says.
    """

    limits: float | None = None
    ties: float | None = None
    balance: float | None = None
    pieces: float | None = None
    """The edges of the active set's pieces. Where many meet in a corner, hard ones leave the solver no interior."""


@frozen(eq=False)
class StateOptions:
    state: State
    start: Point | None = None
    """By default the base state starts from the case's set-points, and the others from their parent."""
    softness: Softness = Softness()
    active_set: ActiveSet | None = None
    """None drops the piecewise ties, which gives a relaxation of the study."""
    leeway: float = 0.0
    """By how much each limit is eased, in p.u."""
    pinned: Mapping[str, Floats] = field(factory=dict)
    """Settings that are fixed, as on a step; NaN where they are not."""
    yielding: Mapping[str, Mask] | None = None
    """For "rating" or "balance": the elements at which a limit with a price may be passed. By default all."""

    def yields(self, family: str, elements: Ints) -> Mask:
        chosen = (self.yielding or {}).get(family)
        return np.ones(len(elements), bool) if chosen is None else chosen[elements]
