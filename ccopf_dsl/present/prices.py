"""The parts of nodal prices, and the limits behind their congestion."""

import numpy as np

from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.present import objective
from ccopf_dsl.present.layout import columns, section
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.rows import Rows
from ccopf_dsl.present.view import View
from ccopf_dsl.present.wording import limit_name
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.prices import Prices

_MOST_LINES = 10


def _prices(result: Answer) -> Prices:
    if result.prices is not None and len(result.prices.energy):
        return result.prices
    if result.prices is not None:
        raise InputError("this result was stored without the parts of its prices; solve its study again")
    if result.backend in ("check", "monte-carlo"):
        raise InputError("a check has no prices; use solve")
    way_out = 'set aside the outages that fail (unsecurable="set-aside"), or give the limits a Penalty'
    raise InputError(f"this {result.status} result has no prices; where limits had to be broken, {way_out}")


def parts(result: Answer) -> Rows:
    prices = _prices(result)
    congestion = sum((one.shares for one in prices.congestion), 0 * prices.p)
    figures = np.array([prices.p, prices.energy, prices.p - prices.energy - congestion, congestion]).tolist()
    rows = zip(result.study.network.tables.buses.ids, *figures, strict=True)
    return Rows(("id", "price", "energy", "loss", "congestion"), rows)


def shares(result: Answer, bus: Id) -> Rows:
    network, names = result.study.network, Names(result.study)
    row = network.tables.buses.position[network.bus(bus).id]
    own = sorted((one for one in _prices(result).congestion if one.shares[row]), key=lambda one: -abs(one.shares[row]))
    rows = [
        (one.state, one.kind, one.element, one.id, float(one.shares[row]), names.element(one), names.lost(one.state))
        for one in own
    ]
    return Rows(("state", "kind", "element", "id", "share", "name", "outage"), rows)


def why_lines(view: View, bus: Id) -> list[str]:
    """One bus's price as a sum."""
    result, names = view.worst.result, view.names
    price, energy, loss, _ = next(figures for id, *figures in parts(result).rows if id == bus)
    rows = [(energy, "energy, the price at the reference bus"), (loss, "losses")]
    for state, kind, _, _, share, name, _ in shares(result, bus).rows:
        if float(objective.figure(view.study, share)):
            what = f"{name} at its {limit_name(kind)} {view.worst.nodes[state].when}" if state else "other limits"
            rows.append((share, what))
    title = f"The price at {names.bus(bus)} is {price:z.5g} {objective.price_unit(view.study, 'MW')}"
    lines = columns([(objective.figure(view.study, share), what) for share, what in rows[:_MOST_LINES]], "><")
    return section(title, lines, len(rows) - _MOST_LINES) if np.isfinite(price) else [f"{names.bus(bus)} is dead."]
