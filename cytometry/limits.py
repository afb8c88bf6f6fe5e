"""Limits on the size of inputs, and a check that they fit in memory."""

import contextlib
import math
import os
import re
from pathlib import Path

from .errors import InputError

MOST_COLUMNS = 2000  # Imaging cytometers write several hundred.
MOST_SAMPLES = 2000
MOST_COLOURS = 10  # The multimer model has a component for every combination of colours.
MOST_KEYWORD_BYTES = 16_000_000
MOST_KEYWORDS = 100_000
_ALWAYS_FITS = 50_000_000

# A control group's limit, its use, and the name in `memory.stat` of the cache that it can give back.
_CONTROL_GROUPS = (
    ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def require_few_columns(count: int, origin: str) -> None:
    """Refuse a source with more than `MOST_COLUMNS` columns.

    Args:
        count: The number of columns.
        origin: What to call the source in the error.
    """
    if count > MOST_COLUMNS:
        raise InputError(
            f"{origin}: {count:,} channels are more than the limit of {MOST_COLUMNS:,}; "
            "keep only those that you need, with a row for each event"
        )


def require_memory(needed: float, origin: str, remedy: str = "export fewer events or channels") -> None:
    """Refuse work that needs more memory than is free.

    Args:
        needed: The estimate, in bytes.
        origin: What to call the source in the error.
        remedy: The advice that ends the error.
    """
    if needed > _ALWAYS_FITS and needed > (free := free_memory()):
        raise InputError(
            f"{origin}: this needs about {needed / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB are free; {remedy}"
        )


def free_memory() -> float:
    """Find how much more memory this process may take.

    Returns:
        Bytes: the least of what the machine, its control group and `ulimit` allow; infinity if none is known.
    """
    bounds = [math.inf]
    if_available = contextlib.suppress(OSError, ValueError, AttributeError, ImportError)
    with if_available:
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with if_available:
        bounds.append(1024 * _entry(Path("/proc/meminfo"), "MemAvailable"))
    for folder, limit, used, cache in _CONTROL_GROUPS:
        with if_available:
            left = int(Path(folder, limit).read_text()) - int(Path(folder, used).read_text())
            bounds.append(left + _entry(Path(folder, "memory.stat"), cache))
    with if_available:
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            bounds.append(most - 1024 * _entry(Path("/proc/self/status"), "VmSize"))
    return max(min(bounds), 0)


def _entry(path: Path, name: str) -> int:
    """The number after `name` in a file such as /proc/meminfo."""
    match = re.search(rf"^{name}:?\s+(\d+)", path.read_text(), re.MULTILINE)
    return int(match[1] if match else "")
