import math
import os
import pickle
import signal
import subprocess
import zlib
from contextlib import closing

import pytest

import modelc
from modelc.sweeps import job, processes, read_sweep, sweep
from modelc.sweeps.records import Instance, Variant


@pytest.fixture
def children(monkeypatch):
    started, popen = [], subprocess.Popen

    def recording(*args, **keywords):
        started.append(popen(*args, **keywords))
        return started[-1]

    monkeypatch.setattr(processes.subprocess, "Popen", recording)
    return started


def after(count, action):
    """A progress function that acts once."""
    pending = [action]
    return lambda done, *_: pending.pop()() if done >= count and pending else None


def interrupt():
    raise KeyboardInterrupt


def test_an_interrupted_sweep_resumes(regulator, tmp_path, children, assert_optimal):
    path = tmp_path / "runs.jsonl"
    settings = {"scheme": [4, 0], "mu": [15, 5, "15.0"], "elements": 8, "output": path}
    with pytest.raises(KeyboardInterrupt):
        sweep(regulator, instances=3, workers=1, progress=after(4, interrupt), **settings)
    before = read_sweep(path)
    assert len(before.runs) == 4
    found = sweep(regulator, instances=4, workers=2, **settings)
    assert found.variants == ["0", "4 (mu 5)", "4 (mu 15)"]
    assert [build.dae["algebraic"] for build in found.builds.values()] == [2, 0, 0]
    assert_optimal(found, 4)
    assert found.runs[:4] == before.runs
    assert path.read_text().count('"kind": "run"') == 12
    assert all(child.poll() is not None for child in children)

    children.clear()
    assert sweep(regulator, instances=2, **settings).runs == found.runs[:6]
    assert not children

    data = path.read_bytes()
    for change in ({"sigma": 0.2}, {"parameters": {"w": 2}}, {"table": [{"w": 1}]}):
        with pytest.raises(modelc.InputError, match="sweep-mismatch"):
            sweep(regulator, **settings | change)
    assert path.read_bytes() == data


def test_rows_of_a_table(regulator, assert_optimal):
    rows = [{"w": 0.5}, {"k": [2, 0.75], "x": -1}, {"finalTime": -1}]
    found = sweep(regulator, table=rows, elements=8, workers=1, multipliers=True)
    assert (found.runs[2].status, found.runs[2].objective) == ("error", None)
    assert "finalTime" in found.runs.pop().reason
    found.instances.pop()
    assert_optimal(found, 2)


def test_a_worker_that_dies_or_hangs_loses_nothing(regulator, children):
    work = job.Job(pickle.dumps(modelc.compile(regulator)), {}, {"elements": 8}, False, False)
    task = processes.Task(Instance(1, initial={"x": 3}), Variant(0))
    with closing(processes.Pool(processes.Parcel(zlib.compress(pickle.dumps(work)), 60))) as pool:
        replies = [pool.solve(task)]
        for fate in (signal.SIGKILL, signal.SIGSTOP):
            os.kill(children[-1].pid, fate)
            pool._idle[0]._patience = 0.2  # for this one only: a start may take long
            replies.append(pool.solve(task))
    assert [r.run.objective for r in replies] == pytest.approx([9 * math.tanh(1)] * 3, rel=1e-5)
    assert [child.poll() for child in children] == [-signal.SIGKILL] * 3


def test_a_solve_that_ends_every_worker_is_tried_again_on_resuming(
    regulator, tmp_path, monkeypatch, assert_optimal
):
    settings = {"instances": 2, "elements": 8, "workers": 1, "output": tmp_path / "runs.jsonl"}
    with monkeypatch.context() as patch:
        patch.setattr(processes, "_PROGRAM", "raise SystemExit(9)")
        found = sweep(regulator, **settings)
    assert [run.status for run in found.runs] == ["lost", "lost"]
    assert "lost-runs" in [d.code for d in found.diagnostics]
    assert_optimal(sweep(regulator, **settings), 2)


def test_a_variant_is_built_once_and_no_run_changes_the_next(tmp_path, monkeypatch):
    path = tmp_path / "bounded.mop"
    path.write_text("""
        optimization Bounded(objectiveIntegrand = (u - x)^2, finalTime = 1)
          input Real u;
          Real x(start = 1, fixed = true), y(max = 8);
        equation
          der(x) = 0;
          y = u^3;
        end Bounded;""")
    built, transcribe = [], job.transcribe
    monkeypatch.setattr(job, "transcribe", lambda *args: built.append(1) or transcribe(*args))
    bench = job.Bench(
        job.Job(pickle.dumps(modelc.compile(path)), {}, {"elements": 4}, False, False)
    )
    first, active, again, active_again = (
        bench.solve(processes.Task(Instance(1, initial={"x": x}), Variant(2))).run
        for x in (1.5, 5, 1.5, 5)
    )
    assert active.objective == pytest.approx(9, rel=1e-6)  # the bound stops u at 2
    assert (again.iterations, again.objective) == (first.iterations, first.objective)
    assert active_again.iterations == active.iterations
    assert len(built) == 1


@pytest.mark.parametrize(
    "keywords",
    [
        {"instances": 0},
        {"sigma": float("inf")},
        {"seed": -1},
        {"scheme": []},
        {"scheme": 5},
        {"mu": "many"},
        {"table": []},
        {"table": [{"w": 1}], "sigma": 0.1},
        {"table": [{"y": 1}]},
        {"workers": 1, "scheduler": "never-contacted"},
        {"ipopt": {"no_such_option": 1}},
        {"output": "runs.xlsx"},
    ],
)
def test_bad_requests_write_nothing(regulator, tmp_path, keywords):
    with pytest.raises(modelc.InputError):
        sweep(regulator, **{"elements": 2, "output": tmp_path / "runs.csv"} | keywords)
    assert list(tmp_path.iterdir()) == [regulator]
