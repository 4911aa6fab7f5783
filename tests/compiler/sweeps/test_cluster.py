import json
import socket
import subprocess
import sys
import time

import pytest

from modelc import InputError
from modelc.sweeps import cluster, sweep

# Even with no dashboard, Dask serves HTTP, by default on every interface.
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def dask(tmp_path):
    """Starts `dask ...` in a folder of its own."""
    pytest.importorskip("distributed")
    folder, started = tmp_path / "cluster", []
    folder.mkdir()

    def start(*words):
        command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
        started.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def address_in(path):
    for _ in range(600):
        try:
            return json.loads(path.read_text())["address"]
        except (OSError, ValueError):
            time.sleep(0.1)
    pytest.fail("the scheduler did not start")


def test_a_cluster_whose_only_worker_is_killed(dask, regulator, tmp_path, assert_optimal):
    dask("scheduler", "--port", "0", "--scheduler-file", str(tmp_path / "scheduler.json"))
    address = address_in(tmp_path / "scheduler.json")
    worker = ("worker", address, "--no-nanny", "--nthreads", "2", "--local-directory", ".")
    workers = [dask(*worker)]

    def progress(done, total, what):
        regulator.unlink(missing_ok=True)  # so no worker can be reading it
        if done == 2 and len(workers) == 1:
            workers[0].kill()
            workers.append(dask(*worker))

    found = sweep(
        regulator, instances=40, scheme=[0, 4], elements=8, scheduler=address, progress=progress
    )
    assert workers[0].poll() is not None
    assert_optimal(found, 40)


def test_no_scheduler_at_the_address(regulator, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
            sweep(regulator, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


def test_without_dask(regulator, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"modelc-dae\[cluster\]"):
        sweep(regulator, scheduler="never-contacted")
