"""Where a run's events are held: on one device, or dealt out to the devices of one or more hosts."""

import dataclasses
import hashlib
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Float

from .chunks import Events, chunk_size, chunks_for, lay_out, pack, unpack
from .hosts import ALONE, Hosts
from .sharding import AXIS, SPLIT, is_split, replicated, shardable, summed

_add_up = shardable(static=0)(summed)


@dataclasses.dataclass(frozen=True, eq=False)
class Placement:
    """Holds the events on one device. Row numbers count among the events of this host.

    Attributes:
        devices: The devices of all hosts. If it is empty, JAX's default device is used.
        hosts: The hosts of the run.
    """

    devices: Sequence[Any] = ()
    hosts: Hosts = ALONE

    @property
    def is_sharded(self) -> bool:
        """Whether the events are split between several devices."""
        return len(self.devices) > 1

    @property
    def local_devices(self) -> list[Any]:
        """The devices of this host."""
        return [device for device in self.devices if device.process_index == jax.process_index()]

    def as_default(self) -> AbstractContextManager[Any]:
        """A context in which unsharded work runs on this host's first device. Each thread must enter it."""
        return jax.default_device(self.local_devices[0]) if self.devices else nullcontext()

    def connect(self) -> None:
        """Open the links between the devices, while no host is busy: Gloo waits only half a minute for that."""

    def pack(self, values: Float[np.ndarray, "n d"], sample: np.ndarray) -> Events:
        """Lay out this host's events on its devices.

        Args:
            values: (n, d).
            sample: (n,), each event's sample.

        Returns:
            The events of all hosts, of which this one holds its part.
        """
        with self.as_default():
            return pack(values, sample)

    def held(self, events: Events) -> int:
        """How many of the events in use are this host's. They are its first rows."""
        return int(events.count)

    def unpack(self, per_event: Any, events: Events) -> np.ndarray:
        """Fetch a per-event array (chunks, chunk) as (n,): a value for each of this host's events in use."""
        return unpack(per_event, self.held(events))

    def positions(self, rows: np.ndarray, events: Events) -> np.ndarray:
        """The index of each of this host's `rows` in a flattened per-event array."""
        return rows

    def total(self, per_chunk: Any) -> float:
        """The sum of an array over all chunks, in double precision."""
        return float(self.hosts.summed(self.fetch(per_chunk).sum(dtype=float)))

    def fetch(self, tree: Any) -> Any:
        """A pytree as NumPy arrays. Of an array that is split, only this host's chunks are fetched."""
        return jax.tree.map(
            lambda leaf: np.concatenate(_local_shards(leaf)) if is_split(leaf) else np.asarray(leaf), tree
        )

    def put(self, tree: Any, like: Any) -> Any:
        """The inverse of `fetch`.

        Args:
            tree: A pytree of NumPy arrays.
            like: A pytree on the devices, or a prefix of one, which shows which arrays are to be split.

        Returns:
            The tree on the devices.
        """
        with self.as_default():
            return jax.device_put(tree)

    def agrees(self, tree: Any) -> bool:
        """Whether every device has the same value for all that is not split."""
        return True


class Sharded(Placement):
    """Holds the events on several devices.

    Each host deals its events to its devices in turn, so that its first rows are first on each of them.
    """

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    def _split(self, parts: Any) -> jax.Array:
        """One array that is split between the devices, from a part for each device of this host."""
        pieces = [jax.device_put(part, device) for part, device in zip(parts, self.local_devices, strict=True)]
        shape = (len(self.devices) * len(pieces[0]), *pieces[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, NamedSharding(self.mesh, SPLIT), pieces)

    def connect(self) -> None:
        _add_up(self._split(np.ones((len(self.local_devices), 1), np.int32))).block_until_ready()

    def _local_shares(self, events: Events) -> np.ndarray:
        return np.asarray(events.shares).reshape(self.hosts.count, -1)[self.hosts.index]

    def pack(self, values: Float[np.ndarray, "n d"], sample: np.ndarray) -> Events:
        turns = [slice(at, None, len(self.local_devices)) for at in range(len(self.local_devices))]
        shares = self.hosts.joined(np.array([len(values[turn]) for turn in turns], np.int32))
        size = chunk_size(self.devices[0])
        parts = [lay_out(values[turn], sample[turn], chunks_for(int(shares.max()), size), size) for turn in turns]
        laid_out, samples = map(self._split, zip(*parts, strict=True))
        return Events(laid_out, samples, np.int32(shares.sum()), shares)

    def held(self, events: Events) -> int:
        return int(self._local_shares(events).sum())

    def unpack(self, per_event: Any, events: Events) -> np.ndarray:
        longest = self._local_shares(events).max()
        return unpack(np.stack([part.ravel()[:longest] for part in _local_shards(per_event)], 1), self.held(events))

    def positions(self, rows: np.ndarray, events: Events) -> np.ndarray:
        place, turn = np.divmod(rows, len(self.local_devices))
        return (self.hosts.index * len(self.local_devices) + turn) * (events.sample.size // len(self.devices)) + place

    def put(self, tree: Any, like: Any) -> Any:
        def place(template: Any, leaf: np.ndarray) -> jax.Array:
            return (
                self._split(np.split(leaf, len(self.local_devices)))
                if is_split(template)
                else replicated(leaf, self.mesh)
            )

        return jax.tree.map(lambda template, part: jax.tree.map(lambda leaf: place(template, leaf), part), like, tree)

    def agrees(self, tree: Any) -> bool:
        digests = [hashlib.sha256() for _ in self.local_devices]
        for leaf in jax.tree.leaves(tree):
            copies = () if is_split(leaf) else _local_shards(replicated(leaf, self.mesh))
            for digest, copy in zip(digests, copies, strict=False):
                digest.update(copy.tobytes())
        return len(set(self.hosts.joined(np.array([digest.hexdigest() for digest in digests])))) == 1


def _local_shards(array: Any) -> list[np.ndarray]:
    """This host's shards of an array, in the order of the mesh."""
    held = {shard.device: shard.data for shard in array.addressable_shards}
    return [np.asarray(held[device]) for device in array.sharding.mesh.devices if device in held]


def placed_on(devices: Sequence[Any], hosts: Hosts = ALONE) -> Placement:
    """Choose the placement for some devices.

    Args:
        devices: The devices of all hosts, in the order of the hosts, and equally many on each.
        hosts: The hosts of the run.

    Returns:
        A placement, which is sharded if there are several devices.
    """
    return (Sharded if len(devices) > 1 else Placement)(tuple(devices), hosts)


DEFAULT_DEVICE = Placement()
