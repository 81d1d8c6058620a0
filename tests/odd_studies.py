"""Small random studies with every oddity that a formulation must lower. They need not be feasible."""

from math import inf

import numpy as np
from attrs import frozen

from ccopf_dsl import (
    Branch,
    Bus,
    DCLine,
    Generator,
    Network,
    Outage,
    Penalty,
    PiecewiseLinear,
    Shedding,
    Study,
    Thermal,
    flow,
    maximize,
    output,
    voltage,
)
from ccopf_dsl.describe.ties import Coupling, Hold

NARROW = [(-inf, inf), (-8, 12), (-90, 90), (3, 3)]
WIDE = [(-inf, 5), (-4, inf), (-10, 175), (-360, 10)]


@frozen
class SameAngles(Coupling):
    within: float

    def ties(self, after):
        return [Hold("va", after.live, self.within)]


def odd_study(seed, rule, flow_limit="mva", *, paper=False):
    """A ring of five buses with a chord and a spur. With `paper`, it keeps to what the paper's matrices hold."""
    random = np.random.default_rng(seed)
    draw, ids = random.uniform, [7, "north yard", 3, 40, "ü:1", "spur"]
    reference, turn = random.integers(6), random.choice([0.0, 30.0, 179.0, -200.0])
    buses = [
        Bus(id, p_load=draw(0, 30), q_load=draw(-5, 10), g_shunt=draw(0, 2), b_shunt=draw(-5, 5), va=turn) for id in ids
    ]
    buses[reference] = buses[reference].replace(reference=True)
    branches = []
    for k, (f, t) in enumerate([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 3), (4, 5)], 1):
        ranges = NARROW if paper else NARROW + WIDE
        shift, (low, high) = (
            random.choice([0.0, 150.0, -170.0]) if t == 5 else draw(-3, 3),
            ranges[random.integers(len(ranges))],
        )
        line = Branch(k, ids[f], ids[t], r=draw(0, 0.1), x=draw(0.1, 0.3), b=draw(0, 0.1), tap=draw(0.95, 1.05))
        rating = draw(20, 150) if draw() < 0.6 else inf
        branches.append(line.replace(shift=shift, angle_min=low + shift, angle_max=high + shift, rating=rating))
    curved = [Thermal(0.02, 20, 5), PiecewiseLinear([(0, 0), (40, 800), (100, 2600)])]
    costs = [*([Thermal(0, 20, 5), Thermal(0, 25)] if paper else curved), Thermal(0, 30), Thermal(0, 35)]
    generators = [
        Generator(f"G{k}", ids[at], p_max=draw(60, 120), q_min=-30, q_max=40, cost=cost)
        for k, (at, cost) in enumerate(zip([0, 2, 5, 2], costs, strict=True))
    ]
    generators[3] = generators[3].replace(p_min=10, p_max=10, q_min=0, q_max=0)
    lines = [DCLine(1, ids[1], ids[3], p_min=0, p_max=20, loss0=1, loss1=0.02)] if draw() < 0.5 else []
    limits = [voltage(3) >= 1.0, flow(2) + flow(6, end="to") <= 10, output("G0", "G1") <= 90]
    if not paper:
        limits.append(voltage(7) - voltage(40) <= 0.01)
    return Study(
        Network(buses=buses, branches=branches, generators=generators, dc_lines=lines),
        [Outage(branch=6), Outage(branch=7), Outage(generator="G0")],
        rule,
        limits=[limit for limit in limits if draw() < 0.5],
        flow_limit=flow_limit,
        emergency_rating=1.2,
        emergency_voltage=random.choice([0.0, 0.02]),
    )


def with_every_setting(study, seed):
    """Branch 2 has a tap and a shift, and its flow and that of branch 6 are metered. Prices have kinks."""
    random, network = np.random.default_rng(seed), study.network
    network = network.with_branches([2, 4, 6], tap_range=(0.9, 1.1)).with_branches([2, 3, 6], shift_range=(-8, 12))
    network = network.with_branches(2, rating=60).with_buses([3, "spur"], shunt_range=(-10, 20))
    controls, curve = ["taps", "shifts", "shunts"], PiecewiseLinear([(0, 0), (0.02, 1), (3, 900), (9, 9000)])
    objectives = ["cost", "losses", "change", maximize(flow(2, end="to") - 0.5 * flow(3) + output("G1"))]
    penalty = Penalty(curve, curve, curve, angle=curve, base_weight=[None, 2.0][random.integers(2)])
    return study.replace(
        network=network.with_generators("G0", p=30),
        limits=[*study.limits, flow(2) - flow(6) >= -20],
        objective=objectives[random.integers(4)],
        controls=controls,
        corrective=[one for one in controls if random.uniform() < 0.6],
        shedding=Shedding(300, ["before", "after", "both"][random.integers(3)]),
        penalty=penalty if random.uniform() < 0.6 else None,
    )


def random_columns(stack, seed):
    """Any point of a stack: near its limits, on either side, with each branch within half a turn of idle."""
    random = np.random.default_rng(seed)
    x = stack.start + random.normal(0, 0.2, len(stack.start))
    grid = stack.grid
    shift, own = np.angle(grid.ratio[-1]), np.radians(grid.study.network.tables.buses["va"])
    for copy in stack.states:
        live = copy["vm"] >= 0
        level = own - shift * (np.arange(6) == 5) + shift * (5 in stack.states[0].state.energised.anchors)
        x[copy["vm"][live]] = random.uniform(0.85, 1.15, live.sum())
        x[copy["va"][live]] = (level + random.uniform(-0.2, 0.2, 6))[live]
    excess = stack.lower == 0
    x[excess] = abs(x[excess]) / 4 % 0.3
    # Over a range wider than half a turn, an excess is measured only to first order.
    angles = stack.angles
    x[angles.excess[(angles.excess >= 0) & (angles.most - angles.least > np.pi)]] = 0
    return np.where(stack.lower == stack.upper, stack.lower, x)
