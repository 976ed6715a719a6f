"""Workers on dask.distributed, which is imported and joined only when there is work for them."""

import logging
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from scanpanel.errors import ConfigError
from scanpanel.runner.cache.fingerprint import code_digest
from scanpanel.runner.outside_models import OutsideModel, SentModel
from scanpanel.runtime import checkpoints
from scanpanel.runtime.cpus import available_cpus, thread_settings
from scanpanel.runtime.progress import note
from scanpanel.runtime.stopping import stop_if_asked, uninterrupted
from scanpanel.runtime.workers import Result

SECONDS_TO_CONNECT = 20
SECONDS_WITHOUT_WORKERS = 600
SECONDS_BETWEEN_POLLS = 0.5
BUILDS_KEPT = 3

_thread = threading.local()


class Cluster:
    """`workers` processes on this machine, or those of the `scheduler` at an address."""

    def __init__(
        self, workers: int | None, scheduler: str | None, outside: Iterable[OutsideModel] = ()
    ) -> None:
        """The `outside` models are sent with all work, since no worker has registered them."""
        if workers is not None and scheduler is not None:
            raise ConfigError("--workers starts a cluster and --scheduler joins one: give one.")
        if workers is not None and workers < 1:
            raise ConfigError("--workers: give 1 or more.")
        self._workers, self._scheduler = workers, scheduler
        self._outside = [SentModel.of(model) for model in outside]
        self._client: Any = None
        self._opened, self._lock = ExitStack(), threading.Lock()

    def close(self) -> None:
        self._opened.close()

    @property
    def client(self) -> Any:
        """The Dask client. Its first use starts or joins the cluster, and waits for a worker."""
        with self._lock:
            if self._client is None:
                self._client = self._connect()
                self._await_workers(self._client)
        return self._client

    @property
    def count(self) -> int:
        return max(1, len(self.client.nthreads()))

    def share(self, build: Callable[[], Any]) -> "_Shared":
        """Send `build` to the cluster, where each worker's thread will call it once."""
        # It is pickled apart, to be opened only after the classes that it names are checked.
        return _Shared(self, partial(_built, self._outside, pickle.dumps(build)))

    def _connect(self) -> Any:
        try:
            import dask
            from distributed import Client, LocalCluster
            from distributed.utils import silence_logging_cmgr
        except ImportError:
            raise ConfigError(
                "--workers and --scheduler need Dask: pip install 'scanpanel[cluster]'."
            ) from None
        settings = {
            "distributed.admin.large-graph-warning-threshold": "1TB",
            # With Dask's value, every large array costs a call to the system.
            "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
        }
        self._opened.enter_context(dask.config.set(settings))
        address: Any = self._scheduler
        if self._workers:
            cpus = max(1, available_cpus() // self._workers)
            with uninterrupted():  # A half-started cluster would hold up Python's exit.
                address = LocalCluster(
                    n_workers=self._workers,
                    threads_per_worker=1,
                    processes=True,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    worker_dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    # Dask can't spill what a task holds, so a limit would only end workers.
                    memory_limit=0,
                    # A stop would print tracebacks of closed connections.
                    silence_logs=logging.CRITICAL + 1,
                    env=thread_settings(cpus) | {"SCANPANEL_CPUS": str(cpus)},
                )
                self._opened.enter_context(address)
        else:
            self._opened.enter_context(silence_logging_cmgr(logging.CRITICAL + 1))
        try:
            client = Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConfigError(
                f"--scheduler {address}: it can't be joined ({error}). Check the address."
            ) from None
        self._opened.callback(client.close)
        note("cluster", scheduler=client.scheduler.address)
        return client

    def _await_workers(self, client: Any) -> None:
        deadline = time.monotonic() + SECONDS_WITHOUT_WORKERS
        while not client.nthreads():
            stop_if_asked()
            if time.monotonic() > deadline:
                raise ConfigError(
                    f"the cluster has had no worker for {SECONDS_WITHOUT_WORKERS} seconds. Start "
                    "some, and run again."
                )
            time.sleep(SECONDS_BETWEEN_POLLS)

    def result(self, future: Any) -> Any:
        """Wait for a task and return its result. Trouble with the cluster is a `ConfigError`."""
        from distributed import KilledWorker

        try:
            while not future.done():
                stop_if_asked()
                with suppress(TimeoutError):
                    return future.result(timeout=SECONDS_BETWEEN_POLLS)
                self._await_workers(self.client)
            return future.result()
        except KilledWorker:
            raise ConfigError(
                "one task has ended several workers in turn. Give each more memory, and run again."
            ) from None
        except (CancelledError, OSError) as error:
            if future.status == "error":  # The task itself raised it.
                raise
            raise ConfigError(f"the cluster was lost ({error}). Run again to go on.") from None


class _Shared:
    """A value that the workers build for themselves.

    Dask carries only bytes, so that it can send them again when a worker dies.
    """

    def __init__(self, cluster: Cluster, build: Callable[[], Any]) -> None:
        self._cluster, self._token = cluster, uuid.uuid4().hex
        self._build = cluster.client.submit(bytes, pickle.dumps(build), key=f"share-{self._token}")

    def map(self, task: Callable[[Any, Any], Result], items: Iterable[Any]) -> list[Result]:
        folder = checkpoints.folder_in_use()
        common = (code_digest(), self._token, self._build, folder and folder.absolute())
        futures = [
            self._cluster.client.submit(_perform, *common, pickle.dumps((task, item)), pure=False)
            for item in items
        ]
        return [pickle.loads(self._cluster.result(future)) for future in futures]


def _built(outside: list[SentModel], build: bytes) -> Any:
    """On a worker, install the outside models, and return what the pickled `build` returns."""
    for model in outside:
        model.install()
    return pickle.loads(build)()


def _perform(code: str, token: str, build: bytes, folder: Path | None, call: bytes) -> bytes:
    """On a worker, run one task and return its pickled result.

    Each of the worker's threads builds its own copy of what is shared, and keeps the latest few.
    """
    if code != code_digest():
        raise ConfigError(
            "a worker has another version of scanpanel, jax, numpy, polars or scipy. Install the "
            "same ones everywhere, and restart the workers."
        )
    built = vars(_thread).setdefault("built", {})
    built[token] = built.pop(token) if token in built else pickle.loads(build)()
    for old in list(built)[:-BUILDS_KEPT]:
        del built[old]
    task, item = pickle.loads(call)
    with checkpoints.kept_in(folder):
        return pickle.dumps(task(built[token], item))
