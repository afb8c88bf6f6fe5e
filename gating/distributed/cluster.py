"""Several hosts under `jax.distributed`: joining them, their messages, and the end of a run when one is lost.

What the hosts share:

- Reading: Each checks the checksum of every file. Of a plain FCS file it decodes only its rows. Any other file is read
  whole and then cut, so each such file must fit in one host's memory.
- Channels and transforms: About 500,000 evenly spaced events, which every host reads.
- Scaling, and the levels and parent cuts of `decode`: Up to a million events.
- The start: Up to 8,192 events for k-means. Rare populations are sought among each host's 6,000 least likely events,
  and in `decode` among up to 4,096 of each combination of colours.
- Sweeps and split-merge moves: Sums over all events.
- The saved run: Host 0 gets every event's labels, so its counts are exact. It gets the values of about a million
  events for the medians and plots, with at least 5,000 of each population, or all of a smaller one, and every event
  that has a code.

JAX writes its compilation cache on host 0 only, so on CPUs the other hosts compile in every run. Host 0 needs about
100 bytes for each event of the study to write the tables. `--write-fcs` and `regroup` read whole files there.

A process that waits for a lost host cannot be woken, so in a script too it exits, and raises nothing.

JAX's own default is to listen on every interface. cytobayes binds the coordinator to the one address that
`--coordinator` resolves to, and refuses `0.0.0.0`. The CPU links (Gloo) listen at a free port of the one address from
which each host reaches the coordinator. With `--coordinator 127.0.0.1:PORT`, both listen on loopback only. The GPU
links (NCCL) choose for themselves, so set `NCCL_SOCKET_IFNAME`. JAX's detection of clusters is switched off, so no
metadata service is asked, and no web proxy is used. Messages are arrays, and never pickles.
"""

import atexit
import ctypes
import io
import json
import os
import signal
import sys
import threading
from types import TracebackType
from typing import Any, NoReturn, Self

import jax
import numpy as np
from jax._src import distributed, xla_bridge  # JAX has no public way to its key-value store, or to Gloo's address
from jax.errors import JaxRuntimeError
from jaxlib import _jax  # pyright: ignore[reportAttributeAccessIssue]

from ...cytometry import InputError
from ...cytometry.errors import printable
from ...inference.events.hosts import Hosts
from .launch import HOST_TIMEOUT, Launch, local_address_towards, plan_launch, require_free, with_port

_POLL_MILLISECONDS = 1000
_FAILURE = "cytobayes/failure"
_LOST = "a host was lost, so the run stops; look at the output of the others, and start them all again"


def _exit_with_error(message: str) -> NoReturn:
    """Print an error and end the process. One that waits for a lost host cannot be woken to raise."""
    os.write(2, f"error: {printable(message)}\n".encode(errors="replace"))
    os._exit(1)


class Cluster(Hosts):
    """The hosts of a run, from `join_hosts`. `index` is this one's place from 0, and `count` their number."""

    def __init__(self, launch: Launch) -> None:
        self.count, self.index = launch.hosts, launch.host_index
        self._round, self._last_key, self._has_failed, self._has_left = 0, None, False, False
        self._abort_message = _LOST
        if self.count > 1:
            self._join(launch)

    def _join(self, launch: Launch) -> None:
        """Start `jax.distributed`, and end the process if the hosts do not all arrive in time."""
        address = launch.resolve()
        local_address, coordinator = local_address_towards(address, launch.port), with_port(address, launch.port)
        if not self.index:
            require_free(address, launch.port)
        # gRPC would take the run's messages through a web proxy.
        direct = os.environ.get("no_grpc_proxy") or os.environ.get("no_proxy")  # noqa: SIM112
        os.environ["no_grpc_proxy"] = ",".join(filter(None, [direct, address]))  # noqa: SIM112
        jax.config.update("jax_check_proxy_envs", False)
        jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
        # When a host dies or falls silent, JAX aborts the process from a thread of its own.
        self._on_abort = ctypes.CFUNCTYPE(None, ctypes.c_int)(lambda _: _exit_with_error(self._abort_message))
        self._earlier_on_abort = _set_abort_handler(self._on_abort)
        late = (
            f"not all of the {self.count} hosts met at {coordinator} within {launch.timeout} s; start each with the "
            "same --coordinator and --hosts and a --host-index of its own, or raise --host-timeout"
        )
        deadline = threading.Timer(launch.timeout, _exit_with_error, [late])
        deadline.start()
        try:
            jax.distributed.initialize(
                coordinator,
                self.count,
                self.index,
                cluster_detection_method="deactivate",  # detection asks the metadata services of clouds
                coordinator_bind_address=coordinator,
                initialization_timeout=launch.timeout + 10,
                heartbeat_timeout_seconds=launch.timeout,
                shutdown_timeout_seconds=launch.timeout,
            )
        finally:
            deadline.cancel()
        self._store: Any = distributed.global_state.client
        if jax.config.values["jax_cpu_collectives_implementation"] == "gloo":
            gloo = _jax.make_gloo_tcp_collectives(self._store, hostname=local_address)
            xla_bridge.register_backend_factory("cpu", lambda: xla_bridge.make_cpu_client(gloo), fail_quietly=False)
        atexit.register(self.leave)

    def exchange(self, array: np.ndarray, to_first: bool = False) -> list[np.ndarray]:
        """Send an array to the other hosts and receive theirs. Every host must call this at the same point.

        Args:
            array: This host's array. Shapes may differ between hosts.
            to_first: Send it only to host 0.

        Returns:
            Each host's array, in the hosts' order. With `to_first`, the hosts after the first get only what they sent.
        """
        if self.count == 1:
            return [array]
        if self._has_left or self._has_failed:
            raise InputError("these hosts have left, or a run of theirs has failed; start them all again")
        self._round += 1
        keys = [f"cytobayes/{self._round}/{index}" for index in range(self.count)]
        if self.index or not to_first:
            stream = io.BytesIO()
            np.save(stream, array, allow_pickle=False)
            self._store.key_value_set_bytes(keys[self.index], stream.getvalue())
        if self.index and to_first:
            return [array]
        arrays = [array if index == self.index else self._receive(key) for index, key in enumerate(keys)]
        # A host that has sent in this round has read the round before, whose keys can now go.
        for key in keys[1:] if to_first else filter(None, [self._last_key]):
            self._store.key_value_delete(key)
        self._last_key = self._last_key if to_first else keys[self.index]
        return arrays

    def _receive(self, key: str) -> np.ndarray:
        """Wait for a message without a time limit, since JAX's heartbeats tell whether its sender lives."""
        wait_milliseconds = _POLL_MILLISECONDS
        while True:
            try:
                return np.load(
                    io.BytesIO(self._store.blocking_key_value_get_bytes(key, wait_milliseconds)), allow_pickle=False
                )
            except JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    _exit_with_error(_LOST)
            self._raise_failure()
            wait_milliseconds += _POLL_MILLISECONDS  # a long message needs longer

    def _raise_failure(self) -> None:
        """Raise the error that another host has reported, if there is one."""
        for _, text in self._store.key_value_dir_get(_FAILURE):
            index, is_input, message = json.loads(text)
            self._has_failed = True
            raise (InputError if is_input else RuntimeError)(f"host {index}: {message}")

    def give_up(self, error: BaseException) -> None:
        """Tell the other hosts why this one stops."""
        if self.count == 1 or self._has_failed or self._has_left:
            return
        message, self._has_failed = " ".join(str(error).split()) or type(error).__name__, True
        if isinstance(error, JaxRuntimeError | ValueError) and ("Gloo" in message or "NCCL" in message):
            _exit_with_error(f"{_LOST} ({message[:200]})")
        if isinstance(error, KeyboardInterrupt):
            _exit_with_error(
                "the run was interrupted"
            )  # the others may be in the middle of a sweep, where no message reaches them
        self._abort_message = message  # printed if leaving times out, and JAX aborts
        try:
            report = json.dumps([self.index, isinstance(error, InputError), message])
            self._store.key_value_set(f"{_FAILURE}/{self.index}", report)
        except JaxRuntimeError:
            _exit_with_error(_LOST)

    def leave(self) -> None:
        """Wait for the other hosts, and shut down the connection. Host 0 can then save with no time limit."""
        if self.count == 1 or self._has_left:
            return
        try:
            if not self._has_failed:
                self.exchange(np.zeros(0))
        finally:
            self._has_left = True
            jax.distributed.shutdown()
            _set_abort_handler(self._earlier_on_abort)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is not None:
            self.give_up(error)
        self.leave()


def _set_abort_handler(handler: Any) -> Any:
    """Install a C handler of SIGABRT, and return the one before. Python's handlers run too late for an abort."""
    install = ctypes.CDLL(None).signal
    install.argtypes, install.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
    return install(signal.SIGABRT, handler)


def join_hosts(
    coordinator: str | None = None,
    *,
    hosts: int | str | None = None,
    host_index: int | None = None,
    timeout: int = HOST_TIMEOUT,
) -> Cluster:
    """Join the other hosts of a run, for the `hosts` argument of `gate` and `decode`. Use it in a `with` block.

    Every host runs the same script, and calls this before any other use of JAX. What is not given comes from
    SLURM's variables. The coordinator listens at its own address only, but has no authentication and no encryption.
    If a host is lost or never arrives, the process prints an error and exits with status 1.

    Args:
        coordinator: The first host's address and a free port on it, such as "node01:29500".
        hosts: How many hosts there are.
        host_index: This one's place among them, from 0.
        timeout: The seconds to wait for a host that has not arrived, or has fallen silent.

    Returns:
        The hosts, connected.
    """
    launch = plan_launch(coordinator, hosts, host_index, timeout)
    if launch.hosts > 1 and sys.platform == "win32":
        raise InputError("JAX cannot join several hosts on Windows; drop --hosts, or use Linux")
    if launch.hosts > 1 and (jax.distributed.is_initialized() or xla_bridge.backends_are_initialized()):
        raise InputError("JAX has started already; call join_hosts once, before anything else that uses JAX")
    return Cluster(launch)
