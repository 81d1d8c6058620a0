"""A state's controls and shed load, as the manual words them."""

from itertools import accumulate
from math import degrees

from properties.roles import load

CONTROLS = {
    "taps": ("branches", "tap", "tap"),
    "shifts": ("branches", "shift", "shift"),
    "shunts": ("buses", "shunt", "b_shunt"),
}
"""Each with its table, the name of its setting and the field that it sets."""


def ranged(network, control):
    table, name, _ = CONTROLS[control]
    return [one for one in getattr(network, table) if one.in_service and getattr(one, f"{name}_range")]


def adjusted(study, at):
    """The network with these settings and the load that is served; and the MW shed, by bus."""
    network = study.network
    for control in study.controls:
        table, name, field = CONTROLS[control]
        for one, value in zip(ranged(network, control), at.controls[name], strict=True):
            network = getattr(network, f"with_{table}")(one.id, **{field: value})
    amounts = at.shed if study.shedding else [0] * len(network.buses)
    shed = {bus.id: mw for bus, mw in zip(network.buses, amounts, strict=True)}
    for bus in (bus for bus in network.buses if shed[bus.id] and load(bus)):
        left = {"p_load": bus.p_load - shed[bus.id], "q_load": bus.q_load * (1 - shed[bus.id] / load(bus))}
        if bus.loads:
            kept = 1 - shed[bus.id] / load(bus)
            left = {"loads": [one if one.embedded else one.scaled(kept, kept) for one in bus.loads]}
        network = network.with_buses(bus.id, **left)
    return network, shed


def assert_settings_allowed(now, base):
    """Of two snapshots; `base` is None in the base state."""
    study = now.study
    for control in study.controls:
        _, name, field = CONTROLS[control]
        slack = {"tap": 1.01e-5, "shift": degrees(1.01e-5), "shunt": now.slack}[name]
        for k, one in enumerate(ranged(study.network, control)):
            (low, high), step = getattr(one, f"{name}_range"), getattr(one, f"{name}_step")
            value = now.state.operating.controls[name][k]
            assert low - slack <= value <= high + slack, f"{name} {value}: {one}"
            if step and study.steps:
                sizes = step if isinstance(step, tuple) else [step] * int((high - low) / step + 1e-6)
                allowed = [getattr(one, field), *accumulate(sizes, initial=low)]
                assert min(abs(value - other) for other in allowed) <= slack, f"{name} {value} is on no step: {one}"
            if base and control not in study.corrective:
                assert abs(value - base.state.operating.controls[name][k]) <= slack, f"the {name} moves: {one}"
    when = study.shedding and study.shedding.when
    for bus in (bus for bus in study.network.buses if bus.id in now.vm):
        least = base.shed[bus.id] if base else 0
        most = load(bus) if when in ("both", "after" if base else "before") else least
        assert least - now.slack <= now.shed[bus.id] <= most + now.slack, f"{now.shed[bus.id]} MW is shed: {bus}"
