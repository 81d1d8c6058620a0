"""Time limits, Ctrl-C, progress, and the outage work on a local Dask cluster."""

import io
import math
import os
import signal
from concurrent.futures import wait

import pandas as pd
import pytest
from distributed import Client, LocalCluster
from public_cases import survivable

from ccopf_dsl import Automatic, BackendError, Outage, Redispatch, Stage, Study, Uncertainty, cases
from ccopf_dsl.solve import interrupts, respond, run, workers
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.pools.cluster import Cluster
from ccopf_dsl.solve.search import master


def after_rounds(monkeypatch, rounds, action):
    """Runs `action` when the search has made this many master problems."""
    real, calls = master.linearised, []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == rounds + 1:
            action()
        return real(*arguments)

    monkeypatch.setattr(master, "linearised", counted)


def test_ctrl_c_returns_the_best_point_so_far(monkeypatch):
    after_rounds(monkeypatch, 1, lambda: signal.raise_signal(signal.SIGINT))
    result = survivable("case118_ieee").solve()
    assert (result.status, result.base.verdict) == ("insecure", "secure")
    assert "interrupted" in result.reason
    assert 0 < result.total_violation < 1 and all(state.solved for state in result.states)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_time_limit_returns_the_best_point_so_far(monkeypatch):
    after_rounds(monkeypatch, 0, lambda: monkeypatch.setattr(Budget, "elapsed", lambda self: 1e6))
    result = survivable("case118_ieee").solve(time_limit=1e5)
    assert result.status == "insecure" and "time limit" in result.reason
    assert result.cost == pytest.approx(97214, rel=1e-4)
    assert not any(state.alone == "not securable" for state in result.states)


@pytest.mark.parametrize("backend", ["extended", "ipopt", "gurobi"])
def test_no_time_at_all_is_a_failure_that_says_why(backend):
    result = Study(cases.ieee14(), Outage(branch=5)).solve(backend, time_limit=1e-9)
    assert (result.status, result.cost) == ("failed", None)
    assert "time limit" in result.reason


def test_only_a_terminal_sees_progress(monkeypatch, capsys):
    monkeypatch.setattr(interrupts, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(interrupts, "_REDRAW_SECONDS", 0)
    survivable("case57_ieee").solve()
    assert capsys.readouterr().err == ""
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    survivable("case57_ieee").solve()
    assert "outages fail" in terminal.getvalue() and terminal.getvalue().endswith("\r\x1b[K")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def same_answer(result, expected):
    assert (result.status, result.cost) == ("secure", pytest.approx(expected.cost, rel=1e-10))
    assert [s.largest_vm_move.amount for s in result.states[1:]] == pytest.approx(
        [s.largest_vm_move.amount for s in expected.states[1:]], abs=1e-9
    )


def test_a_cluster_gives_the_same_answer(client, monkeypatch):
    study, sent, submit = survivable("case57_ieee"), [], client.submit
    monkeypatch.setattr(client, "submit", lambda *given, **options: sent.append(given) or submit(*given, **options))
    same_answer(study.solve(cluster=client), study.solve())
    assert len(sent) > 5
    assert sum(any(isinstance(argument, Study) for argument in given) for given in sent) == 1


def test_a_scheduler_address_will_do(client):
    study = survivable("case57_ieee")
    assert study.check(cluster=client.scheduler.address).states == study.check().states


def test_a_cluster_takes_samples_stages_and_second_outages(client, caplog):
    stages = [Stage("now", Automatic(), rating=1.3), Stage("later", Redispatch(share=0.2))]
    weather = Uncertainty(pd.DataFrame({"load": [0.9, 1.1]}, index=["low", "high"]))
    outages, then = [Outage(branch=5), Outage(branch=14)], [Outage(generator=2), Outage(branch=10)]
    study = Study(cases.ieee14(), outages, stages=stages, then=then, uncertainty=weather)
    result = study.check(cluster=client)
    assert result.states == study.check(workers=1).states and not caplog.records
    assert result.state("high/branch:14@later/gen:2@now").dead_buses == (8,)


def test_a_worker_may_die_mid_run(client, monkeypatch):
    monkeypatch.setattr(run, "BATCH", 1)
    study = survivable("case118_ieee")
    expected, before = study.solve(), client.run(os.getpid)
    holder = lambda: next(address for address, keys in client.has_what().items() if keys)  # noqa: E731
    after_rounds(monkeypatch, 1, lambda: os.kill(before[holder()], signal.SIGKILL))
    same_answer(study.solve(cluster=client), expected)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != set(before.values())


def test_a_bad_cluster_is_refused():
    with pytest.raises(BackendError, match="scheduler"):
        Study(cases.ieee14(), Outage(branch=5)).solve(cluster=17)


@pytest.fixture
def silent():
    """A scheduler with no workers takes work, and never answers."""
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize("cause", ["interrupted", "time limit"])
def test_a_silent_cluster_holds_up_neither_the_end_nor_the_final_check(silent, monkeypatch, cause):
    def stop(*_):
        if cause == "interrupted":
            signal.raise_signal(signal.SIGINT)
        else:
            monkeypatch.setattr(Budget, "elapsed", lambda self: 1e6)
        monkeypatch.setattr(workers, "wait", wait)

    monkeypatch.setattr(Cluster, "patience", math.inf)
    monkeypatch.setattr(workers, "wait", stop)
    result = survivable("case57_ieee").solve(cluster=silent, time_limit=1e5)
    assert result.stopped == cause and all(state.solved for state in result.states)


def test_a_cluster_that_stays_silent_is_done_without(silent, monkeypatch, caplog):
    monkeypatch.setattr(Cluster, "patience", 0)
    study = survivable("case57_ieee")
    assert study.check(cluster=silent).states == study.check().states
    assert "no answer" in caplog.text


def test_best_responses_are_found_on_the_cluster(client, monkeypatch):
    study = Study(cases.ieee14(), [Outage(branch=1), Outage(generator=2)], Redispatch(share=0.1))
    expected, here, real = study.check(), [], respond.best_response
    monkeypatch.setattr(respond, "best_response", lambda *given, **options: here.append(1) or real(*given, **options))
    assert [s.verdict for s in study.check(cluster=client).states] == [s.verdict for s in expected.states]
    assert not here
    study.check()
    assert here
