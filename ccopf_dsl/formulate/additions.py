"""Refusals for the bounds and exports that cannot express some of a study's options."""

from ccopf_dsl.describe.choices import Freedom
from ccopf_dsl.describe.description import Description
from ccopf_dsl.errors import refuse


def refuse_additions(study: Description, what: str, *, takes: tuple[str, ...] = ()) -> None:
    """Raise an InputError for each option of the study that the bound or export called `what` cannot express.

    `takes` names the options that it can express, out of objective, controls, steps, shedding and penalty.
    """
    stepped = any(one.step.any() for one in study.controlled())
    freedoms, changed = [*map(Freedom.of, study.rules)], any(one.generator_changes for one in study.nodes)
    present = {
        "schemes": study.schemes and ("schemes", "leave them out"),
        "switching": any(one.switching for one in freedoms) and ("Switching", "leave it out"),
        "units": any(one.units is not None for one in freedoms) and ("a count of units", "leave out units="),
        "price": any(one.priced for one in freedoms) and ("a price of redispatch", "leave out price="),
        "changes": changed and ("a GeneratorChange", "leave it out"),
        "objective": study.objective != "cost" and (f"the objective {study.objective!r}", "use objective='cost'"),
        "controls": study.controls and (f"the controls {', '.join(map(str, study.controls))}", "leave them out"),
        "steps": stepped and "controls" in takes and ("the steps of controls", "give steps=False (--no-steps)"),
        "samples": study.uncertainty and ("samples", "leave them out"),
        "shedding": study.shedding and ("shedding", "leave it out"),
        "penalty": study.penalty and ("a penalty", "leave it out"),
    }
    refuse(
        f"{what} cannot hold {held[0]}; {held[1]}, or use `solve` alone"
        for name, held in present.items()
        if held and name not in takes
    )
