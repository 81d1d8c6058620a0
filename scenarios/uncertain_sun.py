"""Tomorrow's noon with a solar plant at bus 6 that is forecast to give 60 MW, and 120 made-up days of its errors.

The dispatch is fitted to the first 60 days at a risk of 5%, and tried on the other 60.
"""

from pathlib import Path

import pandas as pd

from ccopf_dsl import Automatic, Outage, Study, Thermal, Uncertainty, cases, plots, sweep

history = pd.read_csv(Path(__file__).with_name("sun_history.csv"), index_col="day")


def errors(days: pd.DataFrame) -> Uncertainty:
    return Uncertainty.from_history(days.forecast.to_frame("gen:4"), days.actual.to_frame("gen:4"), capacity={4: 100})


grid = cases.ieee14().with_generators(4, p_max=60, cost=Thermal()).with_branches(1, rating=115)
grid = grid.with_branches([11, 12, 13], rating=25)
forecast = Study(grid, [Outage(branch=5), Outage(branch=16)], Automatic(), emergency_rating=1.2)
fitted, other_days = errors(history[:60]), errors(history[60:])
study = forecast.replace(uncertainty=fitted.replace(risk=0.05))

if __name__ == "__main__":
    table = sweep(lambda risk: study.replace(uncertainty=fitted.replace(risk=risk)), [0, 0.05, 0.2])
    result = table.result[0.05]
    print(result, table[["status", "cost", "risk"]], sep="\n\n", end="\n\n")
    for name, dispatch in (("secure for the forecast", forecast.solve()), ("fitted at 5%", result)):
        tried = dispatch.monte_carlo(other_days)
        print(f"{name}: {dispatch.cost:.2f} $/h, and {tried.risk.probability:.1%} of the other days fail")
    folder = Path("out").resolve()
    folder.mkdir(exist_ok=True)
    plots.spread(tried).savefig(folder / "spread.png", dpi=150)
    plots.cost_of_risk(table).savefig(folder / "cost_of_risk.png", dpi=150)
    print(f"\nThe plots are {folder / 'spread.png'} and {folder / 'cost_of_risk.png'}")
