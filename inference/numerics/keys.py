"""JAX's default generator, Threefry-2x32 (Salmon et al. 2011), in forms that suit a CPU. The numbers are JAX's own.

There JAX's form becomes ten kernels wherever a key is split or used, which was half of a sweep's compilation.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, ArrayLike, UInt32

_GENERATOR = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_BLOCKS = 5  # of four rounds each


def _round(left: Array, right: Array, rotation: Array | int) -> tuple[Array, Array]:
    left = lax.add(left, right)
    return left, lax.bitwise_xor(left, (right << rotation) | (right >> (32 - rotation)))


def threefry(key: Array, counter: Array) -> tuple[Array, Array]:
    """Return the two words for each counter. It is unrolled, so that it fuses with what uses many of them."""
    first, second = jax.random.key_data(key)[:2]
    schedule = (first, second, first ^ second ^ _PARITY)
    left, right = jnp.broadcast_to(first, counter.shape), counter + second
    for block in range(_BLOCKS):
        for rotation in _ROTATIONS[block % 2]:
            left, right = _round(left, right, rotation)
        left = left + schedule[(block + 1) % 3]
        right = right + (schedule[(block + 2) % 3] + np.uint32(block + 1))
    return left, right


def _in_a_loop(words: UInt32[Array, "2"], counter: UInt32[Array, "n"]) -> UInt32[Array, "n 2"]:
    """The same as a loop that carries one array, and so is one small kernel."""

    def block(number: Array, state: Array) -> Array:
        left, right = state[:, :1], state[:, 1:]
        for even, odd in zip(*_ROTATIONS, strict=True):
            left, right = _round(left, right, lax.select(number & 1 == 0, np.uint32(even), np.uint32(odd)))
        schedule = words[0], words[1], words[0] ^ words[1] ^ _PARITY
        turn = lax.select(number < 3, number, number - 3).astype(jnp.int32)  # a remainder would be one more kernel
        left += lax.select_n(turn, schedule[1], schedule[2], schedule[0])
        right += lax.select_n(turn, schedule[2], schedule[0], schedule[1]) + number + 1
        return jnp.where(is_right, right, left)

    is_right = lax.broadcasted_iota(jnp.uint32, (len(counter), 2), 1) == 1
    return lax.fori_loop(np.uint32(0), np.uint32(_BLOCKS), block, words + jnp.where(is_right, counter[:, None], 0))


@jax.jit
def _hashed(words: UInt32[Array, "2"], counter: UInt32[Array, "n"]) -> UInt32[Array, "n 2"]:
    def by_jax(words: Array, counter: Array) -> Array:
        return jnp.stack(threefry2x32_p.bind(words[0], words[1], jnp.zeros_like(counter), counter), -1)

    return lax.platform_dependent(words, counter, cpu=_in_a_loop, default=by_jax)


def _is_threefry(key: Array) -> bool:
    """Whether this is a typed key of that generator. Any other is left to JAX."""
    return jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and jax.random.key_impl(key) == _GENERATOR


@functools.partial(jax.jit, static_argnums=1)
def split_key(key: Array, count: int = 2) -> Array:
    """Return `count` new keys, as `jax.random.split` does."""
    if not _is_threefry(key):
        return jax.random.split(key, count)
    return jax.random.wrap_key_data(_hashed(jax.random.key_data(key), lax.iota(np.uint32, count)), impl=_GENERATOR)


@jax.jit
def fold_in(key: Array, number: ArrayLike) -> Array:
    """Return the new key of this whole number, as `jax.random.fold_in` does."""
    if not _is_threefry(key):
        return jax.random.fold_in(key, number)
    counter = jnp.asarray(number).astype(jnp.uint32)[None]
    return jax.random.wrap_key_data(_hashed(jax.random.key_data(key), counter)[0], impl=_GENERATOR)


def bits(key: Array, shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    """Return 32 random bits for each entry of this shape, as `jax.random.bits` does."""
    if not _is_threefry(key):
        return jax.random.bits(key, shape, jnp.uint32)
    pairs = _hashed(jax.random.key_data(key), lax.iota(np.uint32, math.prod(shape)))
    return (pairs[:, 0] ^ pairs[:, 1]).reshape(shape)
