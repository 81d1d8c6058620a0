"""Samples against an extensive form that is written here by hand, and against studies of each sample's own network."""

import json
from functools import cache
from itertools import combinations

import casadi
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from searches import BY_CUTS, EXTENSIVE

from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    Generator,
    InputError,
    LoadChange,
    Network,
    Outage,
    PVBattery,
    Redispatch,
    Result,
    SameDispatch,
    Schedule,
    Stage,
    Study,
    Thermal,
    Uncertainty,
    cases,
)
from ccopf_dsl.cli import main
from ccopf_dsl.solve import conclusion

# A cheap unit at bus 1, a solar plant with a forecast of 50 MW at bus 2, and the load and a costly unit at bus 3.
LINES = [(0, 2, 0.20, 55), (0, 2, 0.20, 55), (0, 1, 0.10, 90), (1, 2, 0.15, 75)]
GRID = Network(
    buses=[
        Bus(k + 1, p_load=180 * (k == 2), q_load=30 * (k == 2), vm_min=0.95, vm_max=1.05, reference=k == 0)
        for k in range(3)
    ],
    branches=[Branch(k + 1, f + 1, t + 1, r=x / 10, x=x, rating=mva) for k, (f, t, x, mva) in enumerate(LINES)],
    generators=[
        Generator(1, 1, p_max=300, cost=Thermal(0.02, 10)),
        Generator(2, 2, p_max=50, q_min=0, q_max=0, cost=Thermal(), holds_voltage=False),
        Generator(3, 3, p_max=300, cost=Thermal(beta=40)),
    ],
)
SAMPLES = pd.DataFrame(
    {"weight": [0.4, 0.2, 0.2, 0.1, 0.1], "gen:2": [50, 20, 80, 0, 65], "load": [1, 1.02, 1, 0.95, 1.06]},
    pd.Index(["usual", "cloudy", "bright", "dark", "hot"], name="sample"),
)


def study(rule=SameDispatch(), risk=0.0, samples=SAMPLES, **options):  # noqa: B008
    return Study(GRID, Outage(branch=1), emergency_rating=1.2, uncertainty=Uncertainty(samples, rule, risk), **options)


@cache
def by_hand(mw=None, expected=False, without=()):
    """Under `SameDispatch`, or `Redispatch(mw=mw)` in the samples."""
    model = casadi.Opti()

    def state(available, factor, out=False):
        vm, va, p, q = model.variable(3), model.variable(3), model.variable(3), model.variable(2)
        model.set_initial(vm, 1)
        model.subject_to([model.bounded(0.95, vm, 1.05), va[0] == 0, p[0] >= 0, p[2] >= 0])
        if available is not None:
            model.subject_to(model.bounded(0, p[1], available / 100))
        p_left, q_left = p - [0, 0, 1.8 * factor], casadi.vertcat(q[0], 0, q[1] - 0.3 * factor)
        for f, t, x, mva in LINES[out:]:
            y = 1 / complex(x / 10, x)
            for a, b in ((f, t), (t, f)):
                along = vm[a] ** 2 - vm[a] * vm[b] * casadi.cos(va[a] - va[b])
                across = vm[a] * vm[b] * casadi.sin(va[a] - va[b])
                active, reactive = y.real * along - y.imag * across, -y.imag * along - y.real * across
                p_left[a] -= active
                q_left[a] -= reactive
                model.subject_to(active**2 + reactive**2 <= ((1.2 if out else 1) * mva / 100) ** 2)
        model.subject_to([p_left == 0, q_left == 0])
        return vm, p

    def held(now, before, share=1):
        model.subject_to([now[0][::2] == before[0][::2], now[1][1] == share * before[1][1], now[1][2] == before[1][2]])

    def cost(one):
        return 200 * one[1][0] ** 2 + 1000 * one[1][0] + 4000 * one[1][2]

    base, mean = state(50, 1), 0
    held(state(None, 1, out=True), base)
    for weight, available, factor in SAMPLES.drop(list(without)).itertuples(index=False):
        own = state(available if mw else None, factor)
        held(state(None, factor, out=True), own)
        if mw:
            model.subject_to(model.bounded(-mw / 100, (own[1] - base[1])[::2], mw / 100))
        else:
            held(own, base, available / 50)
        mean += weight * cost(own)
    model.minimize(objective := mean if expected else cost(base))
    model.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return model.solve().value(objective)


@cache
def fitted():
    return study(risk=0.2).solve()


@pytest.mark.parametrize(
    ("mw", "objective", "backend", "options"),
    [
        (None, "cost", "extended", BY_CUTS),
        (None, "cost", "ipopt", EXTENSIVE),
        (None, "expected-cost", "extended", EXTENSIVE),
        (30, "cost", "extended", BY_CUTS),
    ],
)
def test_the_optimum_is_that_of_the_extensive_form(mw, objective, backend, options):
    result = study(Redispatch(mw=mw) if mw else SameDispatch(), objective=objective).solve(backend, _options=options)
    assert (result.status, result.risk.probability) == ("secure", 0)
    assert result.objective == approx(by_hand(mw, objective != "cost"), rel=1e-4)


def test_outages_that_never_join_the_search_are_checked_all_the_same():
    result = study(samples=SAMPLES[:2], objective="expected-cost").replace(emergency_rating=3).solve()
    assert [state.verdict for state in result.states] == ["secure"] * 6
    assert result.objective == approx((2 * result.state("usual").cost + result.state("cloudy").cost) / 3)


def test_the_risk_is_spent_on_the_best_choice_of_samples():
    choices = [*combinations(SAMPLES.index[1:3], 1), ("dark", "hot")]
    best = min(choices, key=lambda choice: by_hand(without=choice))
    for result in (fitted(), study(risk=0.2).solve(_options=BY_CUTS)):
        assert result.status == "secure"
        assert result.cost == approx(by_hand(without=best), rel=1e-4)
        assert {one.states[0].name for one in result.samples if one.fails} <= {*best}
    alone = study().replace(uncertainty=None).solve().cost
    assert fitted().price_of_uncertainty == approx(fitted().cost - alone, abs=0.01)
    assert fitted().price_of_uncertainty > 10


def test_each_state_is_that_of_the_samples_own_network():
    grid = cases.ieee14().with_generators(4, p=48, p_max=60).with_generators(5, p_max=0).with_generators(1, p=180)
    outages = [Outage(branch=5), Outage(generator=2), Outage(branch=14), Outage(change=LoadChange(3, 0.5))]
    samples = {"sample": ["a/b"], "gen:4": [75], "gen:5": [10], "load": [1.1], "load:3": [60]}
    result = Study(grid, outages, Automatic(), uncertainty=Uncertainty(samples)).check()
    own = result.state("a/b")
    moved = own.generators.p - result.base.generators.p
    assert own.generators.p[[4, 5]].tolist() == approx([0.8 * 75, 10])
    assert moved[1] / moved[2] == approx(332.4 / 140)
    assert own.buses.p_load[[2, 3]].tolist() == approx([21.7 * 1.1, 60])
    network = grid.with_load_scaled(1.1).with_buses(3, p_load=60, q_load=19 * 60 / 94.2)
    for id, unit in own.generators.iterrows():
        network = network.with_generators(id, p=unit.p, p_max=unit.p_max, vm=own.buses.vm[unit.bus])
    for state in Study(network, outages, Automatic()).check().states[1:]:
        ours = result.state(f"a/b/{state.name}")
        assert (ours.parent, ours.verdict, ours.lost_load) == ("a/b", state.verdict, approx(state.lost_load))
        assert ours.generators.p.tolist() == approx(state.generators.p.tolist(), abs=1e-3)
        assert ours.branches.q_from.tolist() == approx(state.branches.q_from.tolist(), abs=1e-3)


def test_stages_happen_in_every_sample():
    stages = [Stage("1 min", Automatic(), rating=1.3), Stage("30 min", Redispatch(mw=20))]
    result = Study(GRID, Outage(branch=1), stages=stages, uncertainty=Uncertainty(SAMPLES[:2])).solve()
    last = result.state("cloudy/branch:1@30 min")
    assert (result.status, last.parent) == ("secure", "cloudy/branch:1@1 min")
    assert last.generators.p_max[2] == 20 and last.worst_loading < 100.01


def test_a_corrective_sample_prepares_for_its_outages_and_is_dispatched_for_its_cost():
    result = study(Redispatch(mw=30), objective="expected-cost").solve()
    again = result.monte_carlo(SAMPLES)
    assert result.risk.probability == again.risk.probability == 0
    assert [result.objective, again.objective] == approx([by_hand(30, True)] * 2, rel=1e-4)


def test_a_large_result_leaves_secure_states_out_and_finds_them_again(monkeypatch):
    outages = [Outage(branch=k) for k in (1, 2, 3)]
    large = study(Automatic()).replace(contingencies=outages, network=fitted().dispatched_network())
    whole = large.check()
    monkeypatch.setattr(conclusion, "MOST_STORED", 0)
    lean = Result.from_json(large.check().to_json())
    assert len(lean.states) < len(whole.states) == 24 and lean.risk == whole.risk
    for state in whole.states:
        assert lean.state(state.name).verdict == state.verdict
        assert lean.state(state.name).branches.p_from.tolist() == approx(state.branches.p_from.tolist(), abs=1e-4)


def test_monte_carlo_keeps_the_dispatch_and_gives_clopper_and_pearsons_interval():
    other = fitted().monte_carlo({"gen:2": [50] * 8 + [200, 300]})
    assert other.base.operating.p == approx(fitted().base.operating.p)
    assert other.risk == approx((0.2, *stats.binomtest(2, 10).proportion_ci()))
    assert other.status == "secure" and other.study.uncertainty.coupling == SameDispatch()
    line = other.risk_table().query("element == 'branch 4'").iloc[0]
    worst = other.state("9").branches.loc[4]
    assert (line.probability, line.samples) == (approx(0.2), 2)
    assert line.amount >= 75 * (worst.loading / 100 - 1) - 1e-6


def test_samples_that_time_leaves_unchecked_are_not_called_secure():
    result = fitted().monte_carlo({"gen:2": np.full(3000, 50.0)}, time_limit=1e-3)
    assert (result.status, result.stopped, result.risk.probability) == ("insecure", "time limit", 0)
    assert f"{3000 - len(result.samples):,} more went unchecked" in str(result).splitlines()[0]


def test_the_answer_is_shown_and_stored(tmp_path):
    result, failing = fitted(), sum(one.fails for one in fitted().samples)
    text = str(result)
    assert f"{failing} of 5 samples fail" in text.splitlines()[0]
    assert all(words in text for words in ("flatter", "--validate", "at least 14 samples", "Price of uncertainty"))
    loaded = Result.from_json(result.to_json())
    assert (loaded.study, loaded.states, loaded.curtailed) == (result.study, result.states, result.curtailed)
    assert str(loaded).splitlines()[:4] == text.splitlines()[:4]
    result.write_report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "Limits that carry the risk" in page and f"Samples that fail: {failing} of 5" in page


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("day;weight;gen:4\nmon;3;80,5\ntue;1;120\n")
    (tmp_path / "b.csv").write_text("day,load\nwed,1\nthu,3\n")
    flags = ["--samples", "a.csv", "--risk", "10%", "--sample-coupling", "same-dispatch"]
    assert main(["solve", "ieee14", *flags, "--validate", "b.csv", "--json", "r.json", "--tables", "out"]) == 0
    said, stored = capsys.readouterr(), json.loads((tmp_path / "r.json").read_text())
    assert "0 of 2 samples fail" in said.out.splitlines()[0] and "add up to 4" in said.err
    assert (stored["risk"]["probability"], stored["validation"]["probability"]) == (0, 0.5)
    assert (tmp_path / "out" / "risk.csv").exists()
    assert main(["check", "ieee14", "--samples", "b.csv"]) == 1
    assert main(["solve", "ieee14", "--risk", "0.1"]) == main(["solve", "ieee14", *flags, "--json", "a.csv"]) == 2


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: study(samples={"gen:9": [1]}), "column gen:9: the network has no generator 9"),
        (lambda: study(samples={"gen:2": [-1]}), "give the available MW"),
        (lambda: study(samples={"weight": [1, -1], "gen:2": [1, 2]}), "column weight: 1 has -1.0"),
        (lambda: study(samples={"day": ["a", "a"], "gen:2": [1, 2]}), "a is used twice"),
        (lambda: study(samples={"day": ["base"], "gen:2": [1]}), "base names another state"),
        (lambda: study(samples={"gen:2": [1, 1], "sample": ["a", "Total"]}), "Total is a sum"),
        (lambda: study(risk=5), "such as 0.05 for 5%"),
        (lambda: Study(GRID, objective="expected-cost"), "give uncertainty="),
        (lambda: Schedule(study(), {"load": [1]}), "takes no samples yet"),
        (lambda: study().to_pyomo(), "cannot hold samples"),
        (lambda: Uncertainty.from_history({"gen:2": [1]}, {"gen:1": [1]}), "only one table has the column"),
        (lambda: Uncertainty.draw({"gen:2": stats.norm(), "load": stats.norm()}, correlation=2), "from -1 to 1"),
        (lambda: PVBattery.from_distribution(stats.cauchy(), underestimate=1, overestimate=1), "finite mean"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_past_errors_are_added_to_the_forecast():
    forecast = {"day": ["a", "b", "c"], "gen:2": [70, 30, 10], "load": [200, 100, 100], "load:2": [5, 5, 5]}
    actual = {"day": ["c", "b", "a"], "gen:2": [60, 20, 0], "load": [100, 110, 180], "load:2": [5, 5, 7]}
    errors = Uncertainty.from_history(forecast, actual, capacity={2: 90})
    result = Study(fitted().dispatched_network(), uncertainty=errors).check()
    assert [result.state(day).generators.p_max[2] for day in "abc"] == [0, 40, 90]
    assert [result.state(day).buses.p_load.sum() for day in "abc"] == approx([164, 198, 180])


def test_drawn_samples_have_their_distributions_and_correlation():
    given = {"gen:2": stats.beta(4, 2, scale=100), "load": stats.norm(1, 0.05)}
    drawn = Uncertainty.draw(given, 2000, correlation=0.7, seed=1)
    sun, load = (column.values for column in drawn.samples.columns)
    assert stats.kstest(sun, given["gen:2"].cdf).pvalue > 0.01
    assert stats.spearmanr(sun, load).statistic == approx(6 / np.pi * np.arcsin(0.35), abs=0.03)
    assert drawn == Uncertainty.draw(given, 2000, correlation=0.7, seed=1)


PRICES = {"underestimate": 30, "overestimate": 70}


def test_the_pv_cost_of_a_uniform_distribution_is_the_papers():
    cost = PVBattery.from_distribution(stats.uniform(20, 60), **PRICES)
    assert cost.coefficients == approx(PVBattery.from_uniform(20, 80, **PRICES).coefficients)


@pytest.mark.parametrize("given", [stats.beta(4, 2, scale=100), stats.weibull_min(2, scale=40), stats.poisson(50)])
def test_the_pv_cost_of_any_distribution_agrees_with_monte_carlo(given):
    sun = given.rvs(200_000, random_state=0)
    costs = [PVBattery.from_distribution(one, **PRICES) for one in (given, sun)]
    for mw in (0, 33.3, 50.5, 120):
        mean = np.mean(30 * np.maximum(sun - mw, 0) + 70 * np.maximum(mw - sun, 0))
        assert [cost(mw) for cost in costs] == [approx(mean, rel=0.01), approx(mean, rel=1e-4)]


def test_the_dispatch_of_a_beta_plant_is_the_analytic_optimum():
    """Its marginal cost, 100 × F(P) − 30, equals the other unit's 20 $/MWh at the median."""
    sun = stats.beta(4, 2, scale=100)
    plant = Generator(2, 1, p_max=100, cost=PVBattery.from_distribution(sun, **PRICES))
    grid = Network(
        buses=[Bus(1, p_load=150, reference=True)], generators=[Generator(1, 1, cost=Thermal(beta=20)), plant]
    )
    assert Study(grid).solve().base.generators.p[2] == approx(sun.median(), abs=0.05)
