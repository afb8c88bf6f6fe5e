"""The persistent compilation cache, which spares later runs most of a minute."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def cache_folder() -> Path | None:
    """`CYTOBAYES_CACHE`, else a folder in the user's cache. An empty `CYTOBAYES_CACHE` means none."""
    if (chosen := os.environ.get("CYTOBAYES_CACHE")) is not None:
        return Path(chosen) if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cytobayes"


def use_compilation_cache() -> None:
    """Keep compiled code on disk, unless the user has set up JAX's cache, or the folder cannot be written."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = cache_folder()
        if folder is None:
            return
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()  # JAX decides once, at its first compilation, whether it has a cache
