"""The inputs of the cost model for many devices: the time for each event, and the traffic of each sweep.

For n events on D devices, a sweep takes about

    n · c / D  +  f  +  m · 2 log₂(D) · latency  +  2 b / bandwidth

Here c is the time for each event on one device, f the part that does not depend on the events, and m and b the number
of sums in a sweep and their bytes. In d channels, b is about 2K(d + 2)(d + 3). This leaves out compilation, every
host's pass over the files for their checksums, and the first host's work on the tables.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...gating.distributed.devices import choose_devices, place
from ...inference.events.sharding import WHOLE, shardable
from ...inference.mcmc.chain import Chain
from ...inference.runtime import use_compilation_cache
from ...models import SkewT
from .. import simulators
from .measuring import ROUNDS, Figure, in_new_process, sweep_seconds
from .timed_chains import timed_chain

_FEW, _MANY, _COMPONENTS = 4096, 500_000, 32
_COLLECTIVE = re.compile(
    r'"stablehlo\.(?:all_\w+|collective_\w+|reduce_scatter)".*?-> \(?tensor<((?:\d+x)*)[a-z]+(\d+)>', re.DOTALL
)


def collective_bytes(program: Any, arguments: tuple[Any, ...]) -> list[int]:
    """The size of the result of each collective in the lowered code of a jitted function."""
    found = _COLLECTIVE.findall(program.lower(*arguments).as_text())
    return [math.prod(map(int, shape.split("x")[:-1])) * -(-int(bits) // 8) for shape, bits in found]


def _traffic(chain: Chain, kernel: Any) -> list[int]:
    mapped = shardable(lambda key, state, *_: (state, WHOLE), static=0)(kernel)
    return collective_bytes(*mapped.program(chain.key(), chain.state, chain.prior, chain.events))


def _measure(devices: str) -> list[Figure]:
    use_compilation_cache()
    chosen = choose_devices(devices)
    data = [simulators.five_clusters(0, count).events for count in (_FEW, _MANY)]
    chains = [
        [timed_chain(SkewT(), [events], _COMPONENTS, placement=place(some)) for events in data]
        for some in [chosen[:1], chosen][: len(chosen)]
    ]
    seconds = np.median([[list(map(sweep_seconds, both)) for both in chains] for _ in range(ROUNDS)], 0)
    each = (seconds[:, 1] - seconds[:, 0]) / (_MANY - _FEW)
    fixed, work = seconds[:, 0] - _FEW * each, f"skew-t sweep, 6 channels, K = {_COMPONENTS}"
    if len(chosen) == 1:
        return [Figure(work, 1e9 * each[0], "ns per event"), Figure(f"{work}, fixed part", 1000 * fixed[0], "ms")]
    figures = [
        Figure(f"{work}, {len(chosen)} devices", 1e9 * each[1], "ns per event", "one device", 1e9 * each[0]),
        Figure(f"{work}, {len(chosen)} devices, fixed part", 1000 * fixed[1], "ms", "one device", 1000 * fixed[0]),
    ]
    model = chains[1][0].model
    for name, kernel in {"sweep": model.build_kernel(), "split-merge move": model.build_move()}.items():
        few, many = (_traffic(chain, kernel) for chain in chains[1])
        title, note = f"traffic of a {name}, {_MANY:,} events", f"{len(many)} collectives, each counted once"
        figures.append(Figure(title, sum(many) / 1000, "kB", f"{_FEW:,} events", sum(few) / 1000, note))
    return figures


def sharding() -> Iterator[Figure]:
    """A sweep's time and traffic on two CPU devices, or on every GPU, against one device."""
    if (kind := choose_devices(None)[0].platform) == "cpu":
        yield from in_new_process(_measure, "cpu:0,cpu:1")  # JAX fixes the number of its CPU devices when it starts
    else:
        yield from _measure(f"{kind}:all")
