"""The study of Leon, Bretas and Rivera, Energies 2020, 13(13), 3310, doi:10.3390/en13133310.

Find the cheapest dispatch of the IEEE 14-bus system that survives the loss of branch 5, 10 or 16 unchanged.
`python scenarios/paper.py [FOLDER]` also draws the paper's result figures, and leaves a report.
"""

from ccopf_dsl import Outage, PVBattery, SameDispatch, SameVoltages, Study, Thermal, cases

thermal = cases.ieee14().with_generators([1, 2], cost=Thermal(beta=20))
thermal = thermal.with_generators([3, 4, 5], cost=Thermal(beta=40))
pv = thermal.with_generators(4, cost=PVBattery(beta=40))
pv_25_mva = pv.with_branches([10, 11, 12, 13], rating=25)

outages = [Outage(branch=5), Outage(branch=10), Outage(branch=16)]
strategies = {"preventive": SameDispatch(), "corrective": SameVoltages()}

study = Study(thermal, outages, strategies["preventive"])

if __name__ == "__main__":
    import sys
    from pathlib import Path

    from matplotlib.figure import Figure

    from ccopf_dsl import plots

    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
    result = study.solve()
    print(result.summary())
    result.write_report(folder / "paper.html")

    # The paper takes its outages one at a time.
    solved = {
        (name, strategy, outage): Study(grid, [outage], rule).solve()
        for name, grid in {"thermal": thermal, "pv": pv, "25 MVA": pv_25_mva}.items()
        for strategy, rule in strategies.items()
        for outage in outages
    }

    # Its figures 5 to 10 and 12 to 17: voltages and dispatch, before and after.
    for name in ("thermal", "pv"):
        for strategy in strategies:
            figure = Figure(figsize=(13, 6.4), layout="constrained")
            for outage, (top, bottom) in zip(outages, figure.subplots(2, 3).T, strict=True):
                plots.voltages(solved[name, strategy, outage], outage, ax=top)
                plots.dispatch(solved[name, strategy, outage], outage, ax=bottom)
            figure.suptitle(f"{strategy}, {name}")
            figure.savefig(folder / f"{strategy}-{name}.png")

    # Its figures 11 and 18: the PV plant's output, without and with the 25 MVA ratings.
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for strategy, ax in zip(strategies, figure.subplots(1, 2, sharey=True), strict=True):
        for name, label, shift, colour in (("pv", "no ratings", -0.2, "#c9d1d9"), ("25 MVA", "25 MVA", 0.2, "#0072b2")):
            output = [solved[name, strategy, outage].base.generators.p[4] for outage in outages]
            ax.bar_label(ax.bar([k + shift for k in range(3)], output, 0.4, label=label, color=colour), fmt="%.1f")
        ax.set_xticks(range(3), [outage.label for outage in outages])
        ax.set(title=f"PV output, {strategy}", ylabel="P (MW)", ylim=(0, 125))
        ax.legend(ncols=2, frameon=False)
    figure.savefig(folder / "sensitivity.png")

    # Its figure 19: what each strategy costs, before and after the outage.
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for name, ax in zip(("thermal", "pv"), figure.subplots(1, 2), strict=True):
        plots.costs({o.label: {strategy: solved[name, strategy, o] for strategy in strategies} for o in outages}, ax=ax)
        ax.set_ylabel(name)
    figure.savefig(folder / "costs.png")

    print(f"\nThe paper's figures: {folder.resolve() / '*.png'}")
    print(f"Open the report:     {(folder / 'paper.html').resolve()}")
