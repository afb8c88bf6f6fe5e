"""`--device`: from names such as `gpu:1` to the place where a run's events are held."""

import contextlib
import os
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ...cytometry import InputError
from ...inference.events.hosts import ALONE, Hosts
from ...inference.events.placement import Placement, placed_on

_NAME = re.compile(r"(cpu|gpu|tpu)(?::(\d{1,3}|all))?", re.ASCII)
_MOST_CPU_DEVICES = 256
_REMEDIES = {
    "cpu": "set JAX_NUM_CPU_DEVICES before JAX starts",
    "gpu": "look at CUDA_VISIBLE_DEVICES, and install JAX for the GPU, as with `pip install 'jax[cuda12]'`",
    "tpu": "install JAX for the TPU, with `pip install 'jax[tpu]'`",
}


def _parse(device: Any) -> tuple[str, list[int] | None]:
    """The kind, and the numbers of the devices: None for all of them, and none if only the kind is given."""
    given = device.split(",") if isinstance(device, str) else device if isinstance(device, list | tuple) else [device]
    names = [name_of(item) if isinstance(item, jax.Device) else str(item).strip().lower() for item in given]  # pyright: ignore[reportArgumentType]
    matches = [match for name in names if (match := _NAME.fullmatch(name))]
    if not matches or len(matches) < len(names):
        raise InputError(f"--device is {device!r}; give cpu, gpu, one such as gpu:1, some as gpu:0,gpu:1, or gpu:all")
    if len({match[1] for match in matches}) > 1:
        raise InputError(f"--device is {device!r}, but the devices of a run must be of one kind; keep one kind")
    if len(matches) == 1 and matches[0][2] is None:
        return matches[0][1], []
    numbers = [match[2] or "0" for match in matches]
    if numbers == ["all"]:
        return matches[0][1], None
    if "all" in numbers or len(set(map(int, numbers))) < len(numbers):
        raise InputError(f"--device is {device!r}, which names a device twice; name each once")
    return matches[0][1], sorted(map(int, numbers))


def _by_local_rank(found: Sequence[Any]) -> Any:
    """The first device; but SLURM's tasks on one node take its accelerators in turn, if they can see several."""
    rank = os.environ.get("SLURM_LOCALID", "")
    return found[int(rank) % len(found)] if rank.isdecimal() and found[0].platform != "cpu" else found[0]


def choose_devices(device: Any) -> list[Any]:
    """Find this host's devices by name.

    Args:
        device: A name such as "gpu", "gpu:1", "gpu:0,gpu:1" or "gpu:all", a JAX device, or a list of them. None is
            JAX's default device. Under SLURM, an accelerator with no number is that of the task's local rank.

    Returns:
        JAX devices of one kind, in order of their numbers.

    Raises:
        InputError: If a name is malformed, or there is no such device.
    """
    if device is None:
        default = jax.config.values["jax_default_device"]
        return [default if isinstance(default, jax.Device) else _by_local_rank(jax.local_devices(backend=default))]  # pyright: ignore[reportArgumentType]
    kind, numbers = _parse(device)
    if (
        kind == "cpu"
        and numbers
        and max(jax.config.values["jax_num_cpu_devices"], 1) <= numbers[-1] < _MOST_CPU_DEVICES
    ):
        with contextlib.suppress(RuntimeError):  # too late, once JAX has started
            jax.config.update("jax_num_cpu_devices", numbers[-1] + 1)
    try:
        found = jax.local_devices(backend=kind)
    except RuntimeError:
        raise InputError(f"--device is {device!r}, but JAX finds no {kind.upper()}; {_REMEDIES[kind]}") from None
    if numbers and numbers[-1] >= len(found):
        known = ", ".join(map(name_of, found))
        raise InputError(f"there is no device {kind}:{numbers[-1]}; choose among {known}, or {_REMEDIES[kind]}")
    if numbers is None:
        return list(found)
    return [found[number] for number in numbers] or [_by_local_rank(found)]


def place(local_devices: Sequence[Any], hosts: Hosts = ALONE) -> Placement:
    """Make the placement of a run. Every host must call this at the same point.

    Args:
        local_devices: The JAX devices that this host has chosen.
        hosts: The hosts of the run.

    Returns:
        A placement on the chosen devices of all hosts.
    """
    by_number = {device.id: device for device in jax.devices(local_devices[0].platform)}
    return placed_on(
        [by_number[number] for number in hosts.joined(np.array([device.id for device in local_devices]))], hosts
    )


def name_of(device: Any) -> str:
    """The name that `--device` gives a JAX device on its host, such as "gpu:1"."""
    return f"{device.platform}:{jax.local_devices(device.process_index, device.platform).index(device)}"


def describe_placement(placement: Placement) -> dict[str, Any]:
    """The entries `device`, `devices` and `hosts` of `run.json`, for a run with this placement."""
    devices = placement.devices or choose_devices(None)
    return {
        "device": devices[0].platform,
        "devices": [
            {"host": device.process_index, "name": name_of(device), "kind": device.device_kind} for device in devices
        ],
        "hosts": placement.hosts.count,
    }
