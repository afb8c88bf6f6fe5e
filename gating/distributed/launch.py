"""Where the hosts of a run meet: from the options, or from SLURM's variables.

- `--hosts N`: How many processes share the run. With `--hosts slurm`: `SLURM_STEP_NUM_TASKS`, else `SLURM_NTASKS`.
- `--host-index I`: This one's place, from 0. Host 0 writes the run. `SLURM_PROCID`.
- `--coordinator HOST:PORT`: An address of host 0, and a free port. The first of `SLURM_STEP_NODELIST`, and a port from
  20000 to 29999 that follows from the job and the step.
- `--host-timeout S`: The seconds to wait for a late or silent host; 120 by default.
"""

import ipaddress
import numbers
import os
import re
import socket
from typing import Any, NamedTuple

from ...cytometry import InputError

HOST_TIMEOUT = 120
_MOST_HOSTS = 1024
_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+)):(\d{1,5})", re.ASCII)
_FIRST_NODE = re.compile(r"(?:[^,\[]|\[[^\]]*\])+")
_FIRST_PORT, _PORTS = 20_000, 10_000  # below those that Linux gives to outgoing connections


class Launch(NamedTuple):
    """Where and how the hosts of a run meet.

    Attributes:
        name: The first host's name or address.
        port: The port at which it listens.
        hosts: How many hosts there are.
        host_index: This one's place among them, from 0.
        timeout: The seconds to wait for a host.
    """

    name: str
    port: int
    hosts: int
    host_index: int
    timeout: int

    def resolve(self) -> str:
        """The first host's numeric address, in IPv4 if it has one."""
        try:
            found = socket.getaddrinfo(self.name, self.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            raise InputError(f"--coordinator: no host is called {self.name}; give the first host's address") from None
        address = str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])
        if ipaddress.ip_address(address).is_unspecified:
            raise InputError(f"--coordinator: {self.name} stands for every interface; give the first host's address")
        return address


def with_port(address: str, port: int) -> str:
    """Join an address and a port as gRPC writes them, with brackets around an IPv6 address."""
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def local_address_towards(address: str, port: int) -> str:
    """The address of the interface by which this host reaches another. Nothing is sent."""
    if ipaddress.ip_address(address).is_loopback:
        return address
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((address, port))
        return probe.getsockname()[0]


def require_free(address: str, port: int) -> None:
    """Refuse an address at which the coordinator could not listen, since JAX would crash on it."""
    try:
        socket.create_server((address, port), family=socket.AF_INET6 if ":" in address else socket.AF_INET).close()
    except OSError as error:
        raise InputError(
            f"--coordinator: host 0 cannot listen at {with_port(address, port)} ({os.strerror(error.errno or 0)}); "
            "give an address of host 0, and a port that is free"
        ) from None


def _from_slurm(option: str, *variables: str) -> str:
    """The value of the first of these environment variables that is set, in place of a missing option."""
    if not (found := [os.environ[name] for name in variables if os.environ.get(name)]):
        raise InputError(f"{option} is missing, and so is {variables[0]}; give it, or start the hosts with srun")
    return found[0]


def _whole_number(option: str, value: Any, low: int, high: int) -> int:
    """An option's value as a whole number from `low` to `high`, or an `InputError`."""
    is_whole = isinstance(value, str | numbers.Integral) and re.fullmatch(r"[0-9]{1,10}", str(value))
    if not is_whole or not low <= int(value) <= high:
        raise InputError(f"{option} is {value!r}; give a whole number from {low} to {high}")
    return int(value)


def _slurm_coordinator() -> str:
    """The first node of a list such as `node[07-09,12],gpu3`, and a port that follows from the job and its step."""
    nodes = _FIRST_NODE.match(_from_slurm("--coordinator", "SLURM_STEP_NODELIST"))
    job = _whole_number("SLURM_JOB_ID", _from_slurm("--coordinator", "SLURM_JOB_ID"), 0, 2**32)
    step = _whole_number("SLURM_STEP_ID", os.environ.get("SLURM_STEP_ID", 0), 0, 2**32)
    name = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes[0] if nodes else "")
    return f"{name}:{_FIRST_PORT + (37 * job + step) % _PORTS}"


def plan_launch(coordinator: str | None, hosts: Any, host_index: Any, timeout: Any) -> Launch:
    """Check the options that say where the hosts meet. Those that are None are taken from SLURM's variables.

    Args:
        coordinator: The first host and a port, such as "node01:29500".
        hosts: How many hosts there are, or "slurm".
        host_index: This one's place among them, from 0.
        timeout: The seconds to wait for a host.

    Returns:
        The checked values.
    """
    if hosts in (None, "slurm"):
        hosts = _from_slurm("--hosts N", "SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")
    hosts = _whole_number("--hosts", hosts, 1, _MOST_HOSTS)
    host_index = _from_slurm("--host-index", "SLURM_PROCID") if host_index is None else host_index
    host_index, timeout = (
        _whole_number("--host-index", host_index, 0, hosts - 1),
        _whole_number("--host-timeout", timeout, 5, 86_400),
    )
    coordinator = _slurm_coordinator() if coordinator is None else coordinator
    if not (match := _ADDRESS.fullmatch(str(coordinator))) or not 0 < int(match[3]) < 2**16:
        raise InputError(f"--coordinator is {coordinator!r}; give the first host and a port, such as node01:29500")
    return Launch(match[1] or match[2], int(match[3]), hosts, host_index, timeout)
