"""The outage work on this machine's cores."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from multiprocessing.pool import ThreadPool
from pathlib import Path

import pytest
from public_cases import pglib, shipped

from ccopf_dsl import Automatic, InputError, Outage, Result, SameDispatch, Study, cases, n_minus_1, write_network
from ccopf_dsl.cli import main
from ccopf_dsl.solve import run, workers
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.interrupts import budget_of
from ccopf_dsl.solve.pools import launch, processes
from ccopf_dsl.solve.pools.machine import cores
from ccopf_dsl.solve.tree import Forest
from ccopf_dsl.solve.workers import Workers

# It has no `__main__` guard, and a rule that only it defines.
SCRIPT = """
import _thread, threading
from public_cases import survivable
from ccopf_dsl import SameDispatch
from ccopf_dsl.solve import run, workers
from ccopf_dsl.solve.pools import launch, processes

class Own(SameDispatch):
    pass

def noted(real):
    return lambda *given: print(real.__name__) or real(*given)

def refused(self, reason):
    raise AssertionError(reason)

launch.forked, launch.fresh, run.BATCH = noted(launch.forked), noted(launch.fresh), 4000
run.determined_by_flow = lambda state: False  # As with recourse, the work needs processes.
processes.Processes.ready, workers.Workers._warn = True, refused
study = survivable("case500_goc", coupling=Own())
study = study.replace(
    network=study.replace(contingencies=[]).solve().dispatched_network(), contingencies=study.contingencies[:30]
)
results = [study.check(workers=count).states for count in (1, 2, 3)]
held = _thread.allocate_lock()
held.acquire()
_thread.start_new_thread(held.acquire, ())
assert threading.active_count() == 1
results.append(study.check(workers=2).states)
assert all(states == results[0] for states in results) and results[0][1].solved
"""


def test_a_script_forks_until_it_has_a_native_thread_and_the_answer_is_the_same(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    path = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    env = os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, tmp_path / "script.py"], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == ["forked" if sys.platform == "linux" else "fresh"] * 5 + ["fresh"] * 2


def test_power_flows_run_on_threads_and_the_answer_is_the_same(monkeypatch):
    network, names, real = shipped("case300"), set(), run._piece
    study = Study(network, n_minus_1(network, "all")[::8], Automatic())
    monkeypatch.setattr(run, "BATCH", 1)
    monkeypatch.setattr(run, "_piece", lambda *given: names.add(threading.current_thread().name) or real(*given))
    monkeypatch.setattr(workers, "Processes", None)
    before, expected = threading.active_count(), study.check(workers=1).states
    assert names == {threading.current_thread().name} and any(state.dead_buses for state in expected)
    assert study.check(workers=3).states == expected
    assert len(names) > 1 and threading.active_count() == before


def test_threads_pass_on_an_error_and_stop_with_the_budget():
    budget = Budget()
    threads = Workers(Forest(Study(shipped("case300"))), 2, budget)
    with pytest.raises(ZeroDivisionError):
        list(threads.map(lambda _, piece: 1 / piece, [1, 0], compiled=True))
    answers = threads.map(lambda _, piece: piece, range(9), in_time=True, compiled=True)
    assert next(answers) == 0
    budget.interrupted = True
    assert list(answers) == []


def test_a_small_study_starts_processes_only_for_slow_work(monkeypatch):
    monkeypatch.setattr(processes.Processes, "ready", True)
    monkeypatch.setattr(processes, "may_fork", lambda: False)
    with closing(Workers(Forest(Study(cases.ieee14(), [Outage(branch=5), Outage(branch=6)])), 2)) as small:
        monkeypatch.setattr(workers, "_WORTH_STARTING", 1e6)
        assert set(small.map(lambda *_: os.getpid(), range(9))) == {os.getpid()}
        monkeypatch.setattr(workers, "_WORTH_STARTING", -1)
        first, *others = small.map(lambda *_: os.getpid(), range(9))
        assert first == os.getpid() and first not in others


@pytest.fixture
def pool(monkeypatch):
    """Makes two new interpreters for a study under this rule, and leaves none behind."""
    monkeypatch.setattr(processes, "may_fork", lambda: False)
    made = []

    def make(rule=None, budget=None, waited_for=True):
        if waited_for:
            monkeypatch.setattr(processes.Processes, "ready", True)
        study = Study(pglib("case300_ieee"), [Outage(branch=5), Outage(branch=6)], rule or SameDispatch())
        made.append(Workers(Forest(study), 2, budget))
        return made[-1]

    yield make
    for one in made:
        one.close()


def places(pool, pieces=(0, 1)):
    return set(pool.map(lambda *_: os.getpid(), pieces))


def test_only_what_cannot_be_sent_runs_here(pool):
    two = pool()
    assert os.getpid() not in places(two)
    assert places(two, [threading.Lock()] * 2) == {os.getpid()}
    with pytest.raises(ZeroDivisionError):
        list(two.map(lambda _, piece: 1 / piece, [1, 0]))
    assert list(two.map(lambda _, piece: print(piece, flush=True) or piece, range(9))) == list(range(9))


def test_a_rule_that_cannot_be_sent_keeps_the_work_here(pool):
    class Locked(SameDispatch):
        lock = threading.Lock()

    assert places(pool(Locked(), waited_for=False)) == {os.getpid()}


@pytest.mark.parametrize("program", ["import time; time.sleep(1e6)", "pass"])
def test_work_goes_on_while_workers_start_or_fail_to(pool, monkeypatch, program):
    real = subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda _, **options: real([sys.executable, "-c", program], **options))
    assert places(pool(waited_for=False)) == {os.getpid()}


def test_a_spent_budget_abandons_endless_work_and_later_work_is_still_done(pool, monkeypatch, tmp_path):
    budget, begun, real = Budget(), tmp_path / "begun", workers.wait
    two = pool(budget=budget)

    def interrupting(*given):
        budget.interrupted = begun.exists()
        real(*given)

    monkeypatch.setattr(workers, "wait", interrupting)
    assert list(two.map(lambda *_: begun.touch() or time.sleep(1e6), range(5), in_time=True)) == []
    assert list(two.map(lambda _, piece: piece, range(5))) == list(range(5))


@pytest.mark.parametrize("fatal", [{1}, set(range(8))])
def test_the_work_of_a_worker_that_dies_is_done_again(pool, caplog, fatal):
    here, two = os.getpid(), pool(waited_for=False)
    while len(places(two, range(8)) - {here}) < 2:
        time.sleep(0.05)

    def task(_, piece):
        return os._exit(1) if piece in fatal and os.getpid() != here else piece

    assert list(two.map(task, range(8))) == list(range(8))
    assert (here in places(two)) == (len(fatal) > 1)
    assert "a worker process died" in caplog.text


TERMINATED = """
import os, signal, sys
from ccopf_dsl.cli import main
from ccopf_dsl.solve import run
from ccopf_dsl.solve.pools.processes import Processes

def submit(*given, real=Processes.submit):
    Processes.submit, future = real, real(*given)
    # As `timeout` does it.
    os.kill(os.getpid(), signal.SIGTERM)
    os.killpg(0, signal.SIGTERM)
    return future

Processes.submit, run.determined_by_flow = submit, lambda state: False
sys.exit(main())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM")
def test_sigterm_gives_the_best_point_so_far_and_leaves_no_process(tmp_path):
    write_network(pglib("case500_goc"), tmp_path / "case.m")
    command = ["solve", "case.m", "--n-1", "branches", "--workers", "2", "--json", "r.json"]
    options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", TERMINATED, *command], **options) as child:
        assert "interrupted" in child.communicate()[0]
    result = Result.load(tmp_path / "r.json")
    assert (child.returncode, result.stopped, result.base.verdict) == (1, "interrupted", "secure")
    with pytest.raises(ProcessLookupError):
        os.killpg(child.pid, 0)


def test_ctrl_c_after_sigterm_interrupts_and_the_handlers_come_back():
    with pytest.raises(KeyboardInterrupt), budget_of(9) as budget:
        signal.raise_signal(signal.SIGTERM)
        assert budget.spent()
        signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.delenv("PYTEST_XDIST_WORKER", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "6400000 100000"}, 8),
        ("0::/pod/job", {"pod/cpu.max": "250000 100000", "pod/job/cpu.max": "max 100000"}, 3),
        (
            "3:cpuset:/\n2:cpu,cpuacct:/docker/1",
            {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"},
            4,
        ),
        ("2:cpu:/a\n0::/", {"cpu/a/cpu.cfs_quota_us": "-1", "cpu/a/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_the_default_number_of_workers_keeps_to_a_quota(tmp_path, eight_cores, groups, files, expected):
    for name, text in {"../../../proc/self/cgroup": groups, **files}.items():
        file = (tmp_path / "sys/fs/cgroup" / name).resolve()
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text + "\n")
    assert cores(tmp_path) == expected


def test_a_worker_of_another_pool_starts_no_workers(tmp_path, eight_cores, monkeypatch):
    assert cores(tmp_path) == 8
    for kind in (
        ThreadPoolExecutor,
        ThreadPool,
        lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("spawn")),
    ):
        with kind(1) as outer:
            assert list(outer.map(cores, [tmp_path])) == [1]
    monkeypatch.setenv("PYTEST_XDIST_WORKER", "gw0")
    assert cores(tmp_path) == 1


def test_a_worker_ends_with_its_parents_pipe():
    process = launch.fresh()
    process.requests.close()
    with process.answers:
        assert process.answers.read() == b""
    process.kill()


@pytest.mark.parametrize("verb", ["solve", "check"])
def test_bad_workers_are_refused(verb, capsys):
    call = getattr(Study(cases.ieee14()), verb)
    for bad in (0, -1, 1.5, "2", True):
        with pytest.raises(InputError, match="whole number of workers"):
            call(workers=bad)
    with pytest.raises(InputError, match="only one of the two"):
        call(workers=2, cluster=object())
    for bad in ("0", "many"):
        assert main([verb, "ieee14", "--workers", bad]) == 2
        assert "workers" in capsys.readouterr().err
