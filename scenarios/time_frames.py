"""What each time frame of the paper's introduction saves, on IEEE 14 with ratings on the cheapest unit's two lines.

`python scenarios/time_frames.py` prints the cost as each frame is added, and then the operator's sheet.
"""

from ccopf_dsl import Automatic, Outage, Redispatch, Stage, Study, cases

network = cases.ieee14().with_branches([1, 2], rating=120)
outages = [Outage(branch=k) for k in (1, 2, 5)]

short = Stage("1 min", Automatic(), rating=1.3, voltage=0.05)
medium = Stage("30 min", Redispatch(mw=20, price=2))
FRAMES = {
    "normal limits at once, and no action": [Stage("at once", Automatic())],
    "short-term limits, then redispatch to the normal ones": [short, medium],
    "and medium-term ratings of 110%": [short, medium.replace(rating=1.1)],
}
study = Study(network, outages, stages=[short, medium])

if __name__ == "__main__":
    results = {name: study.replace(stages=stages).solve() for name, stages in FRAMES.items()}
    first, *_, last = results.values()
    print(f"{'time frames':56}{'status':10}{'$/h':>9}{'saves':>9}")
    print(f"{'before any outage only':56}{'':10}{first.plain_cost:9.2f}")
    before = first.objective
    for name, result in results.items():
        print(f"{name:56}{result.status:10}{result.objective:9.2f}{before - result.objective:9.2f}")
        before = result.objective
    for row in last.stage_table().itertuples():
        print(f"{row.outage:10} by {row.stage:7}{row.worst_loading:5.0f}%  {row.actions}")
