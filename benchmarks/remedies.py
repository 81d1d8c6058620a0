"""Every branch outage under `Automatic()`, as whole `ccopf` commands without and with `--remedies`."""

import sys
from collections import Counter

from pglib import CASES
from scale import ccopf

NAMES = ("case14_ieee", "case30_ieee", "case39_epri", "case118_ieee", "case1354_pegase")
STUDY = ("--n-1", "branches", "--islands", "skip", "--coupling", "automatic")


def main(*names: str) -> None:
    print("| Case | Failing | Switch | Redispatch | Shed | None | Without | With | Ratio |\n|---|" + "--:|" * 8)
    for name in names or NAMES:
        plain, cured = (ccopf("solve", CASES / f"pglib_opf_{name}.m", *STUDY, *more) for more in ([], ["--remedies"]))
        failing = [state for state in cured.result["states"][1:] if state["verdict"] in ("violated", "collapsed")]
        kinds = Counter(state["remedy"] and state["remedy"]["kind"] for state in failing)
        counts = " | ".join(str(kinds[kind]) for kind in ("switch", "redispatch", "shed", None))
        times = f"{plain.seconds:.1f} s | {cured.seconds:.1f} s | {cured.seconds / plain.seconds:.2f}"
        print(f"| {name} | {len(failing)} | {counts} | {times} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
