"""How the study was set up and run, for the foot of the report."""

from importlib.metadata import version

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.nodes import emergency_of
from ccopf_dsl.present import objective, wording
from ccopf_dsl.present.schedule import listings
from ccopf_dsl.present.view import View

_ISLANDS = {"drop": "go dead", "skip": "such outages are skipped", "keep": "stay in, with a priced mismatch"}
_RATINGS = {"mva": "apparent power", "current": "current", "mixed": "current on lines, apparent power on transformers"}


def settings(view: View) -> dict[str, str]:
    result, study = view.result, view.schedule.schedule.study if view.schedule else view.study
    network, found = study.network, dict(listings.settings(view.schedule) if view.schedule else ())
    size = ", ".join(wording.counted(len(t), t.noun, t.name.replace("dc_", "DC ")) for t in network.tables if len(t))
    found["Network"] = f"{network.name}: {size}; base {network.base_mva:g} MVA"
    found["Outages"] = wording.listed([node.label for node in study.nodes]) or "none"
    if study.contingencies:
        own = sum(outage.coupling is not None for outage in study.contingencies)
        rating = study.emergency_rating
        rated = sum(branch.emergency_rating is not None for branch in network.branches)
        banded = sum((bus.emergency_vm_min, bus.emergency_vm_max) != (None, None) for bus in study.network.buses)
        found |= {
            "Coupling rule": repr(study.coupling) + (f"; {own:,} with a rule of their own" if own else ""),
            "Ratings after an outage": (
                f"rating {rating}" if isinstance(rating, str) else "normal" if rating == 1 else f"{rating:g} × normal"
            )
            + (f"; {rated:,} branches with one of their own" if rated else ""),
            "Voltages after an outage": (
                f"limits {study.emergency_voltage:g} p.u. wider" if study.emergency_voltage else "normal limits"
            )
            + (f"; {banded:,} buses with limits of their own" if banded else ""),
            "Unsecurable outages": "move the dispatch" if study.unsecurable == "keep" else "are set aside",
            "Buses cut off": _ISLANDS[study.islands],
        }
    if study.stages:
        for heading in ("Coupling rule", "Ratings after an outage", "Voltages after an outage"):
            found.pop(heading, None)
    for title, stages in (("Stage", study.stages), ("After a second outage, stage", study.then_stages)):
        found |= {f"{title} {stage.name}": repr(stage) for stage in stages}
    found |= {"Second outages": wording.listed([one.label for one in study.then])} if study.then else {}
    usual = emergency_of(study, None)
    if limits := [(one.label, its) for one in study.contingencies if (its := emergency_of(study, one)) != usual]:
        texts = [f"{name} (rating {rating}, voltages {voltage:g} p.u. wider)" for name, (rating, voltage) in limits]
        found["States with limits of their own"] = wording.listed(texts)
    found["Ratings bound"] = _RATINGS[study.flow_limit]
    if study.limits:
        found["Own limits"] = wording.listed([repr(limit) for limit in study.limits], 10)
    found |= _additions(study)
    found["Backend"] = "none: power flows only" if view.is_check else result.backend
    if any(solver != result.backend for solver in result.solvers):
        found["Solvers at work"] = ", ".join(result.solvers)
    if result.proved_by:
        found["Proof by"] = result.proved_by
    return found | {
        "Time": f"{result.seconds:.2f} s",
        "Checked to": f"{result.tolerance:g} p.u.",
        "Report by": f"ccopf-dsl {version('ccopf-dsl')}",
    }


def _additions(study: Description) -> dict[str, str]:
    found = {"Objective": objective.aim(study)}
    if study.controls:
        found["Controls"] = "; ".join(
            f"{one.control.name} ({len(one.ids):,}), {'on steps' if one.step.any() else 'continuous'}"
            + ", corrective" * one.corrective
            for one in study.controlled()
        )
    if (samples := study.uncertainty) is not None:
        columns = wording.listed([column.name for column in samples.samples.columns])
        found["Samples"] = f"{len(samples):,} of {columns}; {samples.coupling!r}; a risk of {100 * samples.risk:g}%"
    if study.devices:
        found["Devices"] = wording.listed([repr(device) for device in study.devices], 10)
    if shed := study.shedding:
        when = "before or after" if shed.when == "both" else shed.when
        found["Shedding"] = f"{when} an outage, at {shed.price:g} {objective.price_unit(study, 'MW')}"
    if study.penalty:
        found["Priced limits"] = repr(study.penalty)
    return found
