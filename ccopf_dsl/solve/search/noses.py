"""Cuts that keep a state away from voltage collapse, or bring it back.

As in a continuation power flow, an outage is applied by degrees: injections make up for a share of the power that it
upsets. The least share with which the power flow converges marks the nose of the curve. That share is negative if the
state has a margin, and its cut asks for a small one.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve
from scipy import sparse

from ccopf_dsl.arrays import Floats
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.loading import family_starts, first_limits
from ccopf_dsl.solve.mismatch import unchanged_voltages
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.search.gradients import Gradients
from ccopf_dsl.solve.sensitivity import Piece, Sensitivity
from ccopf_dsl.solve.tree import Tree
from ccopf_dsl.solve.tuning import NEAR

_SAFE, _MARGIN, _FURTHEST = -0.3, 0.04, 0.8
"""As shares of an outage: a nose below `_SAFE` or above `_FURTHEST` gets no cut, and a cut asks for `_MARGIN`."""
_BISECTIONS, _BRANCHES = 5, 120
_WEIGHT = 2.0
"""In p.u. of infeasibility: what the cut of a collapsed state counts as, however far from its nose the state is."""


def nose_of(grid: Grid) -> int:
    """The limit number of a cut against collapse. It borrows the last one, which only a state with recourse uses."""
    return int(family_starts(grid)[-1]) - 1


def nose_gradients(
    tolerance: float, tree: Tree, flows: OutageFlows, work: Sequence[tuple[State, bool]]
) -> list[Gradients | None]:
    """Each state comes with whether it has collapsed."""
    states, regulation = [state for state, _ in work], flows.regulation([state for state, _ in work])
    upsets = [unchanged_voltages(flows, state)[1] for state in states]
    failing, solving = np.array([(0.0, _FURTHEST) if collapsed else (_SAFE, 0.0) for _, collapsed in work]).T
    for step in range(_BISECTIONS + 1):
        # The last power flow stays a little off the nose, where the slopes are still finite.
        shares = (failing + solving) / 2 if step < _BISECTIONS else solving + _MARGIN / 4
        propped = [evolve(one, mismatch=s * upset) for one, s, upset in zip(regulation, shares, upsets, strict=True)]
        found = flows.solve(propped, tolerance, thorough=False)
        solved = np.array([flow is not None for flow in found])
        failing, solving = np.where(solved, failing, shares), np.where(solved, shares, solving)
    each = zip(states, found, upsets, shares, strict=True)
    return [flow and _gradient(flows, state, flow.point, upset, share) for state, flow, upset, share in each]


def _gradient(flows: OutageFlows, state: State, point: Point, upset: Floats, share: float) -> Gradients | None:
    """Near the nose, the voltage or the angle that gives way depends on little but the distance from the nose."""
    ends, turned, piece = state.grid.topology, point.va - flows.point.va, Piece.of(flows, state, point, None)
    branch = np.nan_to_num(abs(turned[ends.f] - turned[ends.t]) * state.closed).argmax()
    limits = np.array([np.nanargmin(point.vm - flows.point.vm), first_limits(state.grid)["angle"] + branch])
    ((system, _),) = flows.by_circuit([piece.regulation])
    both = Sensitivity(flows, system, [piece], 0 * limits, limits, limits < 0)
    slopes = both.adjoint @ upset
    # Where voltages are held, they hardly answer to the outage, and an angle gives way in their place.
    at = int(abs(slopes[0]) < NEAR / 2)
    if share < _SAFE + _MARGIN / 2 or not (abs(slopes[1]) if at else slopes[0]) > 0:
        return None
    scale, (by_parent, by_limits) = _WEIGHT / (max(share, 0) + _MARGIN), both.by_base_and_limits(_BRANCHES)
    key, sides = (state.position, nose_of(state.grid)), scale * np.array([[share + _MARGIN], [-np.inf], [0]])
    by_parent, no_recourse = -scale / slopes[at] * by_parent[[at]], [sparse.coo_array((1, 0))]
    return Gradients([key], sides, by_parent, 0 * by_limits[[at]], no_recourse, {})
