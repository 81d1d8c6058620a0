"""A solved base state, written back into its network as set-points."""

import numpy as np
from attrs import evolve

from ccopf_dsl.describe.controls import BUILT_IN
from ccopf_dsl.describe.demand import with_scaled_load
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.inventory import Applied
from ccopf_dsl.describe.network import Network, consumption, per_unit_mva
from ccopf_dsl.describe.values import Id, listed
from ccopf_dsl.verify.circuit import Circuit
from ccopf_dsl.verify.operating import Operating

_CRUMB = 1e-6
"""The p.u. of load that a solver may leave of one that it sheds whole."""


def dispatched(study: Description, at: Operating) -> Network:
    """Dead buses, and whatever is out of service, keep the figures that they had."""
    network = _with_record_of_settings(study, at, _with_settings(study, at))
    if study.devices:
        names = listed([device.name for device in study.devices])
        notice = f"these set-points count on the device {names}, which belongs to the study and not to the network"
        network = network.replace(notices=dict.fromkeys([*network.notices, notice]))
    ids, live = network.tables.buses.ids, np.flatnonzero(np.isfinite(at.vm)).tolist()
    vm, va = ({ids[row]: float(values[row]) for row in live} for values in (at.vm, at.va))
    held: dict[Id | None, float] = dict(vm.items())
    p, q, first_end = at.p.tolist(), at.q.tolist(), len(network.generators)
    return network.replace(
        buses=[evolve(bus, vm=vm[bus.id], va=va[bus.id]) if bus.id in vm else bus for bus in network.buses],
        generators=[
            evolve(unit, p=p[k], q=q[k], vm=held.get(unit.regulated_bus, vm[unit.bus]), at_q_limit=False)
            if unit.in_service and unit.bus in vm
            else unit
            for k, unit in enumerate(network.generators)
        ],
        dc_lines=[
            evolve(line, p=-p[k], vm_from=vm[line.from_bus], vm_to=vm[line.to_bus])
            if line.in_service and line.from_bus in vm and line.to_bus in vm
            else line
            for k, line in enumerate(network.dc_lines, first_end)
        ],
    )


def _with_record_of_settings(study: Description, at: Operating, network: Network) -> Network:
    """A user's control may count from the parameter's own value, so a later study needs what that value was."""
    applied = dict(network.inventory.applied)
    for one in (one for one in study.controlled() if one.control not in BUILT_IN.values()):
        name, parameter = one.control.name, one.control.block(study.network).parameter
        old, new = (getattr(each.tables, one.control.table)[parameter][one.rows] for each in (study.network, network))
        earlier, settings = applied.get(name, {}), at.controls.get(name, one.given)
        applied[name] = dict(earlier) | {
            id: Applied(setting, parameter, last.before if last and last.after == before else before, after)
            for id, setting, before, after in zip(one.ids, settings.tolist(), old.tolist(), new.tolist(), strict=True)
            for last in [earlier.get(id)]
        }
    return network.replace(inventory=evolve(network.inventory, applied=applied)) if applied else network


def _with_settings(study: Description, at: Operating) -> Network:
    network = study.network
    elements = {table.name: list(table.elements) for table in network.tables[:2]}
    for name, values in (circuit := Circuit(study)).fields(at).items():
        table = network.tables.buses if hasattr(network.buses[0], name) else network.tables.branches
        for row in np.flatnonzero(values != table[name]).tolist():
            elements[table.name][row] = evolve(elements[table.name][row], **{name: float(values[row])})
    if len(at.shed):
        # Powers are judged against the total load, so crumbs of it would leave the check no tolerance.
        whole, share = consumption(network), circuit.served_share(at)
        share[(at.shed > whole / 2) & (whole - at.shed < _CRUMB * per_unit_mva(network))] = 0
        for row in np.flatnonzero(share != 1).tolist():
            elements["buses"][row] = with_scaled_load(elements["buses"][row], float(share[row]))
    return network.replace(**elements) if study.controls or study.shedding else network
