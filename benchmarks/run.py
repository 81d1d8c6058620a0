"""Every benchmark, or the named ones, as Markdown tables. Run it on an otherwise idle machine."""

import compileall
import importlib
import os
import platform
import sys
from pathlib import Path

BENCHMARKS = (
    "plain_opf",
    "scale",
    "contingency_analysis",
    "every_outage",
    "remedies",
    "stages",
    "transfer",
    "schedule",
    "year",
    "uncertainty",
    "pglib",
    "reading",
    "bounds",
)


def main(*names: str) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        raise SystemExit(f"there is no benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    # As pip does when it installs, so that start-up times do not include compiling.
    for package in ("ccopf_dsl", "backends"):
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in names or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        importlib.import_module(name).main()


if __name__ == "__main__":
    main(*sys.argv[1:])
