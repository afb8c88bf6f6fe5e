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
    """One device, which is JAX's default unless it is named. Rows count among the events of this host."""

    devices: Sequence[Any] = ()
    hosts: Hosts = ALONE

    @property
    def is_sharded(self) -> bool:
        return len(self.devices) > 1

    @property
    def own_devices(self) -> list[Any]:
        return [device for device in self.devices if device.process_index == jax.process_index()]

    def as_default(self) -> AbstractContextManager[Any]:
        """Work that is not sharded goes to this host's first device. Each thread must enter this for itself."""
        return jax.default_device(self.own_devices[0]) if self.devices else nullcontext()

    def connect(self) -> None:
        """Open the links between the devices, while no host is busy: Gloo waits only half a minute for that."""

    def pack(self, values: Float[np.ndarray, "n d"], sample: np.ndarray) -> Events:
        """Lay out this host's events."""
        with self.as_default():
            return pack(values, sample)

    def held(self, events: Events) -> int:
        """How many of the events in use are this host's. They are its first rows."""
        return int(events.count)

    def unpack(self, per_event: Any, events: Events) -> np.ndarray:
        """One value for each of this host's events in use."""
        return unpack(per_event, self.held(events))

    def positions(self, rows: np.ndarray, events: Events) -> np.ndarray:
        """Where these rows are in a flattened per-event array."""
        return rows

    def total(self, per_chunk: Any) -> float:
        """The sum of an array over all chunks, in double precision."""
        return float(self.hosts.summed(self.fetch(per_chunk).sum(dtype=float)))

    def fetch(self, tree: Any) -> Any:
        """As NumPy arrays. Of per-event arrays, these are the chunks that this host holds."""
        return jax.tree.map(
            lambda leaf: np.concatenate(_own_shards(leaf)) if is_split(leaf) else np.asarray(leaf), tree
        )

    def put(self, tree: Any, like: Any) -> Any:
        """The inverse of `fetch`. `like` is a tree or a prefix that has the same per-event arrays."""
        with self.as_default():
            return jax.device_put(tree)

    def agrees(self, tree: Any) -> bool:
        """Whether every device has the same value for all that is not split."""
        return True


class Sharded(Placement):
    """Each host deals its events out to its devices in turn, so that its first rows are first on each of them."""

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    def _split(self, parts: Any) -> jax.Array:
        pieces = [jax.device_put(part, device) for part, device in zip(parts, self.own_devices, strict=True)]
        shape = (len(self.devices) * len(pieces[0]), *pieces[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, NamedSharding(self.mesh, SPLIT), pieces)

    def connect(self) -> None:
        _add_up(self._split(np.ones((len(self.own_devices), 1), np.int32))).block_until_ready()

    def _own_shares(self, events: Events) -> np.ndarray:
        return np.asarray(events.shares).reshape(self.hosts.count, -1)[self.hosts.index]

    def pack(self, values: Float[np.ndarray, "n d"], sample: np.ndarray) -> Events:
        turns = [slice(at, None, len(self.own_devices)) for at in range(len(self.own_devices))]
        shares = self.hosts.joined(np.array([len(values[turn]) for turn in turns], np.int32))
        size = chunk_size(self.devices[0])
        parts = [lay_out(values[turn], sample[turn], chunks_for(int(shares.max()), size), size) for turn in turns]
        laid_out, owners = map(self._split, zip(*parts, strict=True))
        return Events(laid_out, owners, np.int32(shares.sum()), shares)

    def held(self, events: Events) -> int:
        return int(self._own_shares(events).sum())

    def unpack(self, per_event: Any, events: Events) -> np.ndarray:
        longest = self._own_shares(events).max()
        return unpack(np.stack([part.ravel()[:longest] for part in _own_shards(per_event)], 1), self.held(events))

    def positions(self, rows: np.ndarray, events: Events) -> np.ndarray:
        place, turn = np.divmod(rows, len(self.own_devices))
        return (self.hosts.index * len(self.own_devices) + turn) * (events.sample.size // len(self.devices)) + place

    def put(self, tree: Any, like: Any) -> Any:
        def place(model: Any, leaf: np.ndarray) -> jax.Array:
            return (
                self._split(np.split(leaf, len(self.own_devices))) if is_split(model) else replicated(leaf, self.mesh)
            )

        return jax.tree.map(lambda model, part: jax.tree.map(lambda leaf: place(model, leaf), part), like, tree)

    def agrees(self, tree: Any) -> bool:
        digests = [hashlib.sha256() for _ in self.own_devices]
        for leaf in jax.tree.leaves(tree):
            copies = () if is_split(leaf) else _own_shards(replicated(leaf, self.mesh))
            for digest, copy in zip(digests, copies, strict=False):
                digest.update(copy.tobytes())
        return len(set(self.hosts.joined(np.array([digest.hexdigest() for digest in digests])))) == 1


def _own_shards(array: Any) -> list[np.ndarray]:
    held = {shard.device: shard.data for shard in array.addressable_shards}
    return [np.asarray(held[device]) for device in array.sharding.mesh.devices if device in held]


def placed_on(devices: Sequence[Any], hosts: Hosts = ALONE) -> Placement:
    """On these devices of all hosts, which are in the order of their hosts and equally many on each."""
    return (Sharded if len(devices) > 1 else Placement)(tuple(devices), hosts)


DEFAULT_DEVICE = Placement()
