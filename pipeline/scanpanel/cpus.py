"""How many CPUs this job may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

GRANTS = ("SCANPANEL_CPUS", "SLURM_CPUS_PER_TASK")


def available_cpus() -> int:
    """The least that the affinity mask, a control group's quota and the environment allow."""
    has_mask = hasattr(os, "sched_getaffinity")
    visible = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    given = (os.environ.get(name, "") for name in GRANTS)
    granted = [int(text) for text in given if text.isdecimal() and int(text)]
    return min([visible, *granted, *cgroup_quotas()])


@cache
def cgroup_quotas(root: Path = Path("/")) -> tuple[int, ...]:
    """In whole CPUs, of the process's control groups and their parents."""
    quotas = []
    for group in _groups(root):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # Without a limit the quota is "max", or -1.
                quota, period = map(int, " ".join((group / f).read_text() for f in files).split())
                quotas += [math.ceil(quota / period)] * (quota > 0)
    return tuple(quotas)


def _groups(root: Path) -> Iterator[Path]:
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / p for p in (own, *own.parents))


def thread_settings(cpus: int) -> dict[str, str]:
    """The environment that holds the libraries to `cpus`. They read it when they are imported."""
    # Households already run on every core; BLAS threads on top would only contend.
    single = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return single | dict.fromkeys(("POLARS_MAX_THREADS", "PJRT_NPROC"), str(cpus))
