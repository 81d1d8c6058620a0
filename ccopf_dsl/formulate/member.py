"""How a state is to enter a stack."""

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask, Sparse
from ccopf_dsl.expand.grid import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.ledger import Meaning


@frozen(eq=False)
class Modes:
    """Which piece of each piecewise tie applies. With these fixed, the problem is smooth."""

    voltage: Ints
    """Per bus: 0 holds its voltage, +1 sits at Qmax and sags, −1 sits at Qmin and rises."""
    output: Ints
    """Per unit: 0 takes its share, ±1 has stopped at Pmax or Pmin, ±2 covers what the others cannot."""

    @classmethod
    def unsaturated(cls, state: State) -> "Modes":
        return cls(np.zeros(len(state.supply.live), int), np.zeros(len(state.supply.running), int))


@frozen(eq=False)
class Penalties:
    """The price in $/h per p.u. of passing a constraint. None keeps it hard, and 0 for limits leaves them out."""

    limits: float | None = None
    ties: float | None = None
    balance: float | None = None


@frozen(eq=False)
class Member:
    state: State
    start: Point | None = None
    """By default the base state starts from the case's set-points, and the others from the base state."""
    penalties: Penalties = Penalties()
    modes: Modes | None = None
    """None drops the piecewise ties, which gives a relaxation of the study."""
    leeway: float = 0.0
    """By how much each limit is eased, in p.u."""


@frozen(eq=False)
class Cuts:
    """Limits of post-outage states that are not in the stack, linearised in the base state's quantities.

    With y = (va, vm, p, q) of the base state in file order, cut k estimates its quantity as
    (slopes·y + offset)[k]. A real one lies between `lower` and `upper`; a complex one, where `disc`
    is true, has a modulus of at most `upper`. Cuts with one `group` share their excess.
    """

    slopes: Sparse
    offset: Complexes
    lower: Floats
    upper: Floats
    disc: Mask
    group: Ints
    meanings: list[Meaning]
    penalty: float
