"""Scores on the GO Competition's Challenge 1: `python benchmarks/go.py FOLDER...`, for every scenario below a folder.

The data are not part of this project; docs/go-competition.md says where they are.
"""

import argparse
import re
import time
from pathlib import Path

from ccopf_dsl import Result, Study

BEST_OF_2019 = {("02R", 67): 296_489.19, ("03R", 195): 201_790.25, ("06R", 25): 988_356.79}
"""By network and scenario, as public repositories quote them from the official results."""


def hard_limits_missed(result: Result) -> int:
    return sum(not state.solved for state in result.states) + int((~result.violation_table().priced.astype(bool)).sum())


def row(folder: Path, time_limit: float, solutions: Path | None) -> list[str]:
    started, study = time.perf_counter(), Study.from_go(folder)
    result = study.solve(time_limit=time_limit)
    name = re.search(r"(\d\d[A-Z])(?:-\d+/scenario)?_(\d+)$", folder.resolve().as_posix())
    network, number = (name[1], int(name[2])) if name else (folder.resolve().name, None)
    label = network if number is None else f"{network}_{number}"
    if solutions is not None:
        result.write_go_solution(solutions / label, folder)
    seconds, score = time.perf_counter() - started, result.objective
    plain, best = study.replace(contingencies=[]).solve().objective, BEST_OF_2019.get((network, number or 0))
    return [
        label,
        f"{len(study.network.buses):,}",
        f"{len(study.contingencies):,}",
        "none" if score is None else f"{score:,.2f}",
        f"{best:,.2f} ({score / best - 1:+.3%})" if score and best else "",
        f"{score / plain - 1:.3%}" if score and plain else "",
        str(hard_limits_missed(result)),
        f"{seconds:.0f}",
    ]


def main(*arguments: str) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--time-limit", type=float, default=600.0, metavar="SECONDS")
    parser.add_argument("--solutions", type=Path, metavar="FOLDER", help="write each scenario's two files below this")
    options = parser.parse_args(arguments or None)
    scenarios = sorted({raw.parent for folder in options.folders for raw in folder.rglob("*.raw")})
    if not scenarios:
        parser.error("there is no .raw file below these folders")
    print("| Scenario | Buses | Outages | Score | Best of 2019 | Above the plain OPF | Hard limits missed | Seconds |")
    print("|---|" + "--:|" * 7)
    for folder in scenarios:
        print(f"| {' | '.join(row(folder, options.time_limit, options.solutions))} |", flush=True)


if __name__ == "__main__":
    main()
