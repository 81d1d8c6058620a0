"""The options of the search, and the scales that all its parts share. None decides a verdict, and none is a time."""

from attrs import evolve, frozen

NOISE = 1e-7
"""In p.u., or as a share of an objective: the accuracy of the solvers. A smaller difference is no difference."""

NEAR = 0.05
"""In p.u. A quantity that is further than this inside its limit will not reach the limit in one step."""

COUPLING_WEIGHT = 10.0
"""Breaking a coupling constraint on a power counts this many times as much as passing a limit. That is enough to put
the rule before the limits, and too little to make absurd voltages worth the losses that they would save."""

LONGEST_MOVE = 5.0
"""The most that one step changes a recourse variable: this many p.u., over the square of the variable's scaling."""

ROUGHLY = 0.1
"""A trial of one outage asks only whether any infeasibility is left, so it needs that figure to within this share."""

SMALL_NETWORK = 250
"""Buses. Up to this size, handing work to other cores costs more than it saves."""

BATCH = 100_000
"""Buses × states, or buses × cuts, in one piece of work: enough to vectorise, and little enough to stay in cache."""
_SMALL = 2500


@frozen(kw_only=True)
class Options:
    """Sizes are in buses × states, unless they say otherwise."""

    extensive_size: int = 1500
    """Up to this size every state is explicit from the start."""
    other_starts: bool = True
    """Whether a form of up to that size is also solved from a cold or a mirrored start."""
    piecewise_size: int = 6
    """A state with piecewise coupling constraints counts this many times in that size: it takes several solves."""
    explicit_size: int = 4000
    """The most that may become explicit later, among states that cuts could stand for."""
    rescue_buses: int = 60
    """Up to this many buses, a collapsed state that no cut has brought back gets a solve of its own."""
    scan_size: int = 10_000_000
    """Beyond this size a round solves only the states that have failed or paid."""
    kept_size: int = 10_000_000
    """Beyond this size a point that a power flow can repeat is not kept in memory."""
    most_watched: int = 200
    """If more than this many states pay a penalty, a few representative contingencies stand for the others."""

    prices: tuple[float, ...] = (1e2, 1e4, 1e6)
    """The prices of infeasibility, in multiples of the highest marginal cost. A high price spoils the conditioning, so
    the next one is used only if it predicts less infeasibility."""
    cost_tolerance: float = 2e-6
    violation_tolerance: float = 1e-4
    """The shares of the objective, and of the infeasibility, that are not worth another round."""
    patience: int = 4
    """Rounds in a row that may gain nothing, since a step along a curved limit looks worse at first."""
    most_rounds: int = 200

    cuts_per_limit: int = 3
    """Securing a limit in its worst few states secures it in most of the others."""
    most_cuts: int = 8000
    cut_terms: int = 6000
    """The branches that all cuts together may involve. The fewer the cuts, the more exact each can be."""
    recourse_terms: int = 40_000
    """The entries that all cuts together may have for recourse variables. The least effective ones stay fixed."""
    samples_per_limit: int = 2
    """After each scan of the samples, this many of those that pass a limit furthest join the problem."""
    risk_scans: int = 3
    most_scans: int = 20
    """How many scans may choose again which samples to give up, and the most scans in all."""
    few_ramps: int = 35
    """With up to this many ramp limits between two periods, the solver gets them all from the start."""

    def for_size(self, size: int) -> "Options":
        """Options for a study of this size. Its rounds take longer the larger it is, so each has to gain more."""
        factor = min(max(size / _SMALL, 1) ** 2, 30)
        return evolve(self, violation_tolerance=factor * self.violation_tolerance)
