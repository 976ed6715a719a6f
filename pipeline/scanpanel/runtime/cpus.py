"""How many CPUs this job may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

CPU_VARIABLES = ("SCANPANEL_CPUS", "SLURM_CPUS_PER_TASK")


def available_cpus() -> int:
    """Return the fewest CPUs that the affinity mask, a cgroup quota or the environment allows."""
    has_mask = hasattr(os, "sched_getaffinity")
    visible = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    given = (os.environ.get(name, "") for name in CPU_VARIABLES)
    granted = [int(text) for text in given if text.isdecimal() and int(text)]
    return min([visible, *granted, *cgroup_quotas()])


@cache
def cgroup_quotas(root: Path = Path("/")) -> tuple[int, ...]:
    """Return the quotas, in whole CPUs, of the process's control groups and their parents."""
    quotas = []
    for group in _groups(root):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # Without a limit the quota is "max", or -1.
                quota, period = map(int, " ".join((group / f).read_text() for f in files).split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return tuple(quotas)


def _groups(root: Path) -> Iterator[Path]:
    """Yield the folders of the process's control groups for CPUs, and of their parents."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                mount, group = root / "sys/fs/cgroup" / controllers, Path(path.lstrip("/"))
                yield from (mount / folder for folder in (group, *group.parents))


def thread_settings(cpus: int) -> dict[str, str]:
    """Return the environment variables that hold the libraries to `cpus`.

    The libraries read them when they are imported.
    """
    # Households already run on every core; BLAS threads on top would only contend.
    single = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return single | dict.fromkeys(("POLARS_MAX_THREADS", "PJRT_NPROC"), str(cpus))
