"""How many cores this process may use."""

import os


def usable_cores() -> int:
    """Fewer than the machine has under taskset, a container's cpuset or a Slurm allocation."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
