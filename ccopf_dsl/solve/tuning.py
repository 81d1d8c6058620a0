"""The figures that steer the search as a whole. None decides a verdict, and none is a time."""

NOISE = 1e-7
"""In p.u., or as a share of an objective: what the solvers leave in doubt. Less than this is no difference."""

SMALL_NETWORK = 250
"""Buses. Up to here an optimisation of one more state is cheap, and handing work to other cores is not worth it."""

EXTENSIVE_SIZE = 1500
"""Buses × states. Up to here the extensive form is quicker than screening, and cheap enough to start twice."""

BATCH = 100_000
"""Buses × states, or × rows, in one piece of outage work: enough to vectorise well, little enough to stay in cache."""

MOST_KEPT = 10_000_000
"""Buses × states. Beyond this, a point that a power flow gives again is not kept."""

WHOLE_BUSES = 4000
"""In the states that could be rows, but that the master problem has whole because rows serve them worst."""

ROUGH_ITERATIONS = 150
"""A plain OPF that takes more has met negative curvature, and may have several optima. It gets a flat start too."""

VIOLATION_PRICES = (1e2, 1e4, 1e6)
"""Multiples of the highest marginal cost. A high price spoils the conditioning, so it rises only while that helps."""

PIECE_WEIGHT = 10.0
"""The violation that a p.u. past the edge of a tie's piece counts as, in the master problem."""

TIE_WEIGHT = 100.0
"""The violation that a p.u. past a tie counts as, where the tie is a row."""

LEAST_DAMPING = 1e-5
"""As a share of the price of violation: the proximal weight that keeps what costs nothing from wandering."""

COST_GAIN, VIOLATION_GAIN = 2e-6, 1e-4
"""The shares of the objective, and of the violation, that are not worth another round."""

PATIENCE, MOST_ROUNDS = 4, 100
"""Rounds that may gain nothing, since a step along a curved limit first looks worse; and rounds in all."""

ROWS_PER_LIMIT, MOST_ROWS = 3, 8000
"""Securing a limit's worst few outages secures most of the others; and each row slows the master problem."""

ROW_TERMS = 6000
"""The branches that all rows together may involve: the fewer the rows, the more exact each can be."""

LONGEST_MOVE = 5.0
"""In p.u. of power, over the square of a set-point's leverage: the most that one step changes a move."""

MOVE_TERMS = 40_000
"""The entries that all rows together may have for corrective moves. Those that matter least then stay as they are."""

NEAR = 0.05
"""In p.u.: further than this inside its limit, a quantity will not reach it in one round, and needs no row."""
