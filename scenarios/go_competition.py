"""Challenge 1 of ARPA-E's Grid Optimization Competition, piece by piece. `Study.from_go(folder)` gives the same.

python scenarios/go_competition.py [FOLDER]
"""

import sys
from pathlib import Path

from ccopf_dsl import Penalty, PiecewiseLinear, SameDispatch, Study, read_contingencies, read_network

folder = Path(sys.argv[1]) if __name__ == "__main__" and sys.argv[1:] else Path(__file__).with_name("go_six_buses")
grid = read_network(folder)
outages = read_contingencies(folder, grid)

# $1,000 an hour for each of the first 2 MW, MVAr or MVA; $5,000 for the next 50; $1,000,000 beyond.
price = PiecewiseLinear([(0, 0), (2, 2_000), (52, 252_000), (53, 1_252_000)])

study = Study(
    grid,
    [outage.replace(weight=0.5 / len(outages)) for outage in outages],
    SameDispatch(balance="participation", voltage="switch", areas="affected"),
    flow_limit="mixed",
    emergency_rating="C",
    islands="keep",
    controls="shunts",
    corrective="shunts",
    penalty=Penalty(flow=price, balance=price, base_weight=0.5),
)

if __name__ == "__main__":
    print(study.solve(time_limit=600))
