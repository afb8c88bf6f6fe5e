"""The most that is read, and refusing at once what cannot fit in memory."""

import contextlib
import math
import os
import re
from pathlib import Path

from .errors import InputError

MOST_COLUMNS = 2000  # Imaging cytometers write several hundred.
MOST_SAMPLES = 2000
MOST_COLOURS = 10  # Of multimers, whose model has a component for every combination.
MOST_KEYWORD_BYTES = 16_000_000
MOST_KEYWORDS = 100_000
_ALWAYS_FITS = 50_000_000

# A control group's limit, its use, and the name in `memory.stat` of the cache that it can give back.
_CONTROL_GROUPS = (
    ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def require_few_columns(count: int, origin: str) -> None:
    if count > MOST_COLUMNS:
        raise InputError(
            f"{origin}: {count:,} channels are more than the limit of {MOST_COLUMNS:,}; "
            "keep only those that you need, with a row for each event"
        )


def require_memory(needed: float, origin: str, remedy: str = "export fewer events or channels") -> None:
    """Refuse work that needs more bytes than are free."""
    if needed > _ALWAYS_FITS and needed > (free := free_memory()):
        raise InputError(
            f"{origin}: this needs about {needed / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB are free; {remedy}"
        )


def free_memory() -> float:
    """The bytes that this process can still take, as far as the system tells; infinity if it does not."""
    bounds = [math.inf]
    untold = contextlib.suppress(OSError, ValueError, AttributeError, ImportError)
    with untold:
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with untold:
        bounds.append(1024 * _entry(Path("/proc/meminfo"), "MemAvailable"))
    for folder, limit, used, cache in _CONTROL_GROUPS:
        with untold:
            left = int(Path(folder, limit).read_text()) - int(Path(folder, used).read_text())
            bounds.append(left + _entry(Path(folder, "memory.stat"), cache))
    with untold:
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            bounds.append(most - 1024 * _entry(Path("/proc/self/status"), "VmSize"))
    return max(min(bounds), 0)


def _entry(path: Path, name: str) -> int:
    match = re.search(rf"^{name}:?\s+(\d+)", path.read_text(), re.MULTILINE)
    return int(match[1] if match else "")
