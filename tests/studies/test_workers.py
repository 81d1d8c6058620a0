"""The outage work on this machine's cores."""

import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from public_cases import pglib

from ccopf_dsl import BackendError, InputError, Outage, SameDispatch, Study, cases
from ccopf_dsl.cli import main
from ccopf_dsl.solve import workers
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.pools import launch, processes
from ccopf_dsl.solve.workers import ExpandedStudy, Workers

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


@pytest.fixture
def pool(monkeypatch):
    """Makes two new interpreters for a study under this rule, and leaves none behind."""
    monkeypatch.setattr(processes, "may_fork", lambda: False)
    monkeypatch.setattr(ExpandedStudy, "around", lambda self, point: None)
    made = []

    def make(rule=None, budget=None, waited_for=True):
        if waited_for:
            monkeypatch.setattr(processes.Processes, "ready", True)
        study = Study(pglib("case300_ieee"), [Outage(branch=5), Outage(branch=6)], rule or SameDispatch())
        made.append(Workers(ExpandedStudy(study), 2, budget))
        return made[-1]

    yield make
    for one in made:
        one.close()


def places(pool, pieces=(0, 1)):
    return set(pool.map(lambda *_: os.getpid(), None, pieces))


def test_only_what_cannot_be_sent_runs_here(pool):
    two = pool()
    assert os.getpid() not in places(two)
    assert places(two, [threading.Lock()] * 2) == {os.getpid()}
    with pytest.raises(ZeroDivisionError):
        list(two.map(lambda _, __, piece: 1 / piece, None, [1, 0]))
    assert list(two.map(lambda _, __, piece: print(piece, flush=True) or piece, None, range(9))) == list(range(9))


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
    assert list(two.map_in_time(lambda *_: begun.touch() or time.sleep(1e6), None, range(5))) == []
    assert list(two.map(lambda _, __, piece: piece, None, range(5))) == list(range(5))


def test_a_worker_that_dies_is_reported(pool):
    here = os.getpid()
    with pytest.raises(BackendError, match="worker process died"):
        list(pool().map(lambda *_: os.getpid() == here or os._exit(1), None, range(4)))


def test_a_worker_ends_with_its_parents_pipe():
    process = launch.fresh()
    process.requests.close()
    with process.answers:
        assert process.answers.read() == b""
    process.kill()


@pytest.mark.parametrize("verb", ["solve", "check"])
def test_bad_workers_are_refused(verb, capsys):
    run = getattr(Study(cases.ieee14()), verb)
    for bad in (0, -1, 1.5, "2", True):
        with pytest.raises(InputError, match="whole number of processes"):
            run(workers=bad)
    with pytest.raises(InputError, match="only one of the two"):
        run(workers=2, cluster=object())
    for bad in ("0", "many"):
        assert main([verb, "ieee14", "--workers", bad]) == 2
        assert "workers" in capsys.readouterr().err
