"""Small studies whose answers can be worked out by hand, and their results, each solved once."""

from functools import cache

from ccopf_dsl import Branch, Bus, DCLine, Generator, Network, Outage, PiecewiseLinear, Study, Thermal, flow, output

MARKUP, FORMULA, ESCAPE = "<script>alert(1)</script>", "=1+1", "red\x1b[31m\r\nline"


def pair(load=100, rating=60, x=0.02, local=0):
    """Two lossless lines feed a load at 10 $/MWh; the load's own bus has `local` MW at 30 $/MWh."""
    return Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=load)],
        branches=[Branch(k, 1, 2, x=x, rating=rating) for k in (1, 2)],
        generators=[
            Generator(1, 1, p_max=300, cost=Thermal(beta=10)),
            Generator(2, 2, p_max=local, cost=Thermal(beta=30)),
        ],
        name="pair",
    )


@cache
def secured():
    """One line carries 60 MW, so 40 MW move to the dear generator: 1800 $/h in place of 1000."""
    return Study(pair(local=100), [Outage(branch=1)]).solve()


@cache
def overloaded():
    """Whatever the dispatch, the line that is left carries 100 MW on a rating of 60."""
    return Study(pair(), [Outage(branch=1, name=name) for name in (MARKUP, FORMULA, ESCAPE)]).solve()


@cache
def short_of_power():
    return Study(pair(load=400, rating=None), [Outage(branch=1)]).solve()


def odd_study():
    """Text ids, a DC line, an idle generator, users' limits, and outages that island, overload and collapse."""
    network = Network(
        buses=[Bus("inf", reference=True), Bus(2, p_load=90, q_load=10), Bus("é", p_load=5), Bus(4, p_load=60)],
        branches=[
            Branch(1, "inf", 2, r=0.01, x=0.05, rating=90),
            Branch("a+b", "inf", 2, r=0.01, x=0.05, rating=90),
            Branch(3, 2, "é", x=0.1),
            Branch(4, 2, 4, x=0.05),
            Branch(5, 2, 4, x=5000),
        ],
        generators=[
            Generator("G1", "inf", p_max=300, cost=Thermal(0.01, 10), p=140, vm=1.05),
            Generator(2, "é", p_max=10, q_min=-5, q_max=5, cost=PiecewiseLinear([(0, 0), (10, 300)]), p=4),
            Generator(3, 4, in_service=False, cost=Thermal()),
        ],
        dc_lines=[DCLine(1, "inf", 2, p_min=0, p_max=10, loss1=0.02, p=5)],
        name="odd",
    )
    outages = [Outage(branch=1), Outage(branch=3, name="spur"), Outage(branch=4), Outage(generator=2)]
    limits = [(output("G1") <= 280).named("export"), (2 * flow(1) - flow(3) >= -500).base_only()]
    return Study(network, outages, limits=limits, emergency_voltage=0.02)


@cache
def odd():
    return odd_study().solve()
