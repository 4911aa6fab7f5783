"""Runs tasks on a Dask cluster. Each of its threads drives a solver process of its own."""

import logging
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from modelc.ir.diagnostics import InputError, ModelcError, SolveError
from modelc.sweeps.processes import TRIES, Parcel, Pool, Reply, Task
from modelc.version import VERSION

_CONNECT_SECONDS = 10
_pools: dict[str, Pool] = {}
"""On a worker: the processes of each sweep that is running."""
_pools_lock = threading.Lock()


@contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        message = "a scheduler needs Dask: install it with `pip install 'modelc-dae[cluster]'`"
        raise InputError.at(None, "missing-extra", message) from None
    try:
        if not address.strip():  # Dask would start a cluster of its own
            raise ValueError("the address is empty")
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as failure:
        message = f"cannot reach a Dask scheduler at {address}: {failure}"
        raise InputError.at(None, "cluster", message) from None
    log = logging.getLogger("distributed.client")
    log.addFilter(_has_no_traceback)
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close()
        log.removeFilter(_has_no_traceback)


def _has_no_traceback(record: logging.LogRecord) -> bool:
    """Dask logs one when it loses its scheduler, which we report in a line."""
    return not record.exc_info


def run_on_cluster(
    client: Any, parcel: Parcel, tasks: Sequence[Task], say: Callable[[str], None]
) -> Generator[Reply, None, None]:
    """Replies as they arrive. Workers may come and go."""
    from distributed import KilledWorker, as_completed

    name = uuid.uuid4().hex
    running: dict[Any, int] = {}
    deaths: Counter[int] = Counter()

    def submit(k: int) -> Any:
        key = f"solve-{name}-{k}-{deaths[k]}"
        future = client.submit(
            _solve, name, VERSION, shared, _Opaque(tasks[k]), key=key, priority=-k
        )
        running[future] = k
        return future

    try:
        if not client.nthreads():
            say("the cluster has no workers yet: waiting for one")
        # The result of a task, unlike scattered data, is made again when its worker dies.
        shared = client.submit(_identity, _Opaque(parcel), key=f"job-{name}")
        arrivals = as_completed([submit(k) for k in range(len(tasks))], loop=client.loop)
        for future in arrivals:
            k = running.pop(future)
            try:
                yield future.result()
            except KilledWorker:
                deaths[k] += 1
                if deaths[k] < TRIES:
                    arrivals.add(submit(k))
                else:
                    yield tasks[k].lost("the workers that tried it died")
    except (OSError, CancelledError) as failure:
        message = f"the cluster was lost before the sweep ended ({type(failure).__name__})"
        raise SolveError.at(None, "cluster", message) from None
    except ModelcError:
        raise
    except Exception as failure:
        if not isinstance(failure, ImportError) and "deserializ" not in str(failure):
            raise
        message = f"the scheduler and every worker need modelc {VERSION} installed"
        raise InputError.at(None, "cluster", message) from None
    finally:
        if client.status == "running":
            with suppress(Exception):  # a process that is left ends by itself when idle
                client.cancel(list(running))
                client.run(_release, name, on_error="ignore", callback_timeout=_CONNECT_SECONDS)


class _Opaque:
    """Keeps Dask from searching a tuple for tasks of its own."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _identity(parcel: _Opaque) -> _Opaque:
    return parcel


def _solve(name: str, version: str, parcel: _Opaque, task: _Opaque) -> Reply:
    if version != VERSION:
        message = f"a worker has modelc {VERSION}, but the sweep was started with {version}"
        raise InputError.at(None, "cluster", message)
    with _pools_lock:
        pool = _pools.setdefault(name, Pool(parcel.content))
    return pool.solve(task.content)


def _release(name: str) -> None:
    with _pools_lock:
        pool = _pools.pop(name, None)
    if pool:
        pool.close()
