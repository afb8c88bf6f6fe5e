"""Starting a run on its devices and hosts, and checking that all hosts were given the same files and options."""

import contextlib
import hashlib
import importlib.metadata
import json
import platform
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...cytometry import InputError, Study, describe_sample
from ...cytometry.raw_events import Share
from ...inference.events.hosts import ALONE, Hosts
from ...inference.events.placement import Placement
from ...inference.runtime import widen_thread_pool
from ..options.option import flag
from ..options.settings import Settings, without_gibbs_sweeps
from .devices import choose_devices, place


def require_same(hosts: Hosts, facts: Mapping[str, Any]) -> None:
    """Check that all hosts agree. Every host must call this at the same point.

    Args:
        hosts: The hosts of the run.
        facts: This host's values, which JSON must be able to hold, under the names that the error gives them.

    Raises:
        InputError: If two hosts differ in any.
    """
    if hosts.count == 1:
        return
    message = np.frombuffer(json.dumps(facts, default=lambda value: np.asarray(value).tolist()).encode(), np.uint8)
    first, *others = (json.loads(text.tobytes()) for text in hosts.exchange(message))
    for index, other in enumerate(others, 1):
        for name in first | other:
            if (one := json.dumps(first.get(name))) != (another := json.dumps(other.get(name))):
                values = f": {one} on host 0, {another} on host {index}" if len(one + another) < 200 else ""
                raise InputError(
                    f"hosts 0 and {index} differ in {name}{values}; give every host the same files and options"
                )


def digest(tree: Any) -> str:
    """The SHA-256, in hexadecimal, of the bytes of all arrays in a pytree."""
    return hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))).hexdigest()


def require_same_study(hosts: Hosts, study: Study) -> None:
    """Raise an `InputError` unless all hosts have read the same study. The files' paths may differ."""
    if hosts.count > 1:
        inputs = {f"the events of {sample.name}": describe_sample(sample) | {"path": None} for sample in study.samples}
        reading = {"the channels or their transforms": study.preprocessing.to_dict(), "--sheet": study.annotations}
        require_same(hosts, {"the samples": [sample.name for sample in study.samples], **inputs, **reading})


def share_of(hosts: Hosts) -> Share | None:
    """The share of each file's rows that this host reads, or None if it is the only host and reads them all."""
    return Share(hosts.index, hosts.count) if hosts.count > 1 else None


def _refuse_sharding(settings: Settings) -> None:
    """Raise an `InputError` for a method that runs on one device only."""
    if option := without_gibbs_sweeps(settings.model, settings.sampler):
        raise InputError(f"{option} runs on one device of one host; name one with --device, and drop --hosts")


@contextlib.contextmanager
def placed(device: Any, hosts: Any, settings: Settings) -> Iterator[Placement]:
    """Choose and connect the devices of a run. If the run fails on this host, the other hosts are told.

    Args:
        device: What the user gave as `device`; see `choose_devices`.
        hosts: What `join_hosts` returned, or None for one host.
        settings: The run's options, which must be the same on every host.

    Yields:
        The placement, which is JAX's default inside the block.
    """
    if hosts is not None and not isinstance(hosts, Hosts):
        raise InputError(f"hosts is {hosts!r}; give what join_hosts returns")
    hosts = hosts or ALONE
    if settings.by_gradient or settings.variants:
        widen_thread_pool()
    try:
        hosts.exchange(np.zeros(0))  # JAX's devices start only once all hosts are here
        local_devices = choose_devices(device)
        if len(local_devices) * hosts.count > 1:
            _refuse_sharding(settings)
        if hosts.count > 1:
            machine = {
                "their devices": [f"{device.device_kind} on {platform.machine()}" for device in local_devices],
                "their precision": np.dtype(jnp.result_type(float)).name,
                **{
                    f"the version of {name}": importlib.metadata.version(name) for name in ("cytobayes", "jax", "numpy")
                },
            }
            require_same(hosts, machine | {flag(name): value for name, value in settings.to_dict().items()})
        placement = place(local_devices, hosts)
        placement.connect()
        with placement.as_default():
            yield placement
    except BaseException as error:
        hosts.give_up(error)
        raise
