"""The options for devices and hosts, and the gathering of several hosts' labels, with no process started."""

import queue
import socket
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import cytobayes as cb
from cytobayes.cytometry import read_study
from cytobayes.gating.cli.app import main
from cytobayes.gating.distributed import agreement, launch
from cytobayes.gating.distributed.devices import choose_devices
from cytobayes.gating.fitting import gathering
from cytobayes.gating.run import tables
from cytobayes.gating.run.study_events import gateable
from cytobayes.inference.events.hosts import Hosts
from cytobayes.inference.events.placement import Placement

SLURM = {"SLURM_JOB_ID": "812", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "2"}


def test_devices_are_chosen_by_name():
    first = jax.devices("cpu")[0]
    assert choose_devices("cpu") == choose_devices(" CPU:0") == choose_devices([first]) == [first]
    assert choose_devices("cpu:all") == jax.devices("cpu")


def test_slurms_tasks_on_one_node_take_its_gpus_in_turn(monkeypatch):
    gpus = [types.SimpleNamespace(platform="gpu", id=number) for number in range(4)]
    monkeypatch.setattr(jax, "local_devices", lambda backend: gpus)
    assert choose_devices("gpu") == [gpus[0]]
    monkeypatch.setenv("SLURM_LOCALID", "2")
    assert choose_devices("gpu") == choose_devices(None) == [gpus[2]]
    assert choose_devices("gpu:1") == [gpus[1]]
    del gpus[1:]  # as with --gpus-per-task=1
    assert choose_devices("gpu") == gpus


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("cuda0", "give cpu, gpu"),
        ("", "give cpu, gpu"),
        (1, "give cpu, gpu"),
        ("cpu,gpu", "of one kind"),
        ("cpu,cpu:0", "twice"),
        ("cpu:all,cpu:1", "twice"),
        ("cpu:999", "no device cpu:999; choose among cpu:0"),
        ("gpu:999", "finds no GPU|no device gpu:999"),
    ],
)
def test_other_names_are_refused_before_anything_is_read(device, message):
    with pytest.raises(cb.InputError, match=message):
        cb.gate("no such file", device=device)


@pytest.mark.parametrize(
    ("nodes", "first"),
    [("n7", "n7"), ("a1,b2", "a1"), ("node[007-009,12],gpu3", "node007"), ("r[1,2]n[03-04]", "r1n03")],
)
def test_slurm_gives_what_the_options_do_not(monkeypatch, nodes, first):
    for name, value in (SLURM | {"SLURM_STEP_NODELIST": nodes}).items():
        monkeypatch.setenv(name, value)
    planned = launch.plan_launch(None, "slurm", None, 60)
    assert (planned.name, planned.hosts, planned.host_index) == (first, 4, 2)
    monkeypatch.setenv("SLURM_STEP_ID", "1")
    assert launch.plan_launch(None, None, None, 60).port != planned.port
    assert launch.plan_launch("[::1]:7000", 2, 1, 60) == ("::1", 7000, 2, 1, 60)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--host-index 0", "need --hosts"),
        ("--hosts slurm", "start the hosts with srun"),
        ("--hosts two", "--hosts is 'two'"),
        ("--hosts 2 --host-index 2", "from 0 to 1"),
        ("--hosts 2 --host-index 0 --coordinator nowhere", "and a port"),
        ("--hosts 2 --host-index 0 --coordinator 127.0.0.1:99999", "and a port"),
    ],
)
def test_bad_options_for_hosts_are_refused(options, message, capsys, monkeypatch, tmp_path):
    for name in (*SLURM, "SLURM_NTASKS"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(SystemExit, match="2"):
        main(["gate", "a.csv", "--out", str(tmp_path), *options.split()])
    assert message in capsys.readouterr().err


def test_the_coordinator_needs_one_address_and_a_free_port():
    with pytest.raises(cb.InputError, match="every interface"):
        launch.plan_launch("0.0.0.0:7000", 2, 0, 60).resolve()
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(cb.InputError, match="cannot listen"):
        launch.require_free(*taken.getsockname())


def on_hosts(count, work):
    """What `work` gives on each of some threads that stand for hosts."""
    mail = [[queue.Queue() for _ in range(count)] for _ in range(count)]

    class Thread(Hosts):
        def __init__(self, index):
            self.count, self.index = count, index

        def exchange(self, array, to_first=False):
            for boxes in mail[: 1 if to_first else count]:
                boxes[self.index].put(array)
            return [array] if to_first and self.index else [box.get(timeout=20) for box in mail[self.index]]

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, map(Thread, range(count))))


def shared_tubes(data, hosts):
    return gateable(read_study(data, share=agreement.share_of(hosts)), placement=Placement((), hosts))[0]


def test_the_first_host_gets_every_label_in_order_and_few_values_but_all_of_a_rare_population(monkeypatch):
    monkeypatch.setattr(gathering, "_MOST_SHOWN", 900)
    monkeypatch.setattr(gathering, "_LEAST_OF_EACH", 90)
    data = {name: np.random.default_rng(size).normal(size=(size, 2)) for name, size in (("a", 7001), ("b", 3000))}
    data["a"][::50, 1] = np.nan

    def work(hosts):
        tubes = shared_tubes(data, hosts)
        population, own = 1 + (tubes.values[:, 0] > 2.8), gathering.Gathering(tubes)
        return own.whole(population, tubes.values[:, 1] < -3), own.column(population)

    (whole, population), expected = on_hosts(3, work)[0], gateable(read_study(data))[0]
    assert (population == 1 + (expected.values[:, 0] > 2.8)).all()
    assert (np.concatenate(whole.usable) == np.concatenate(expected.usable)).all()
    assert len(whole.values) < 1000
    assert set(np.flatnonzero(expected.values[:, 1] < -3)) <= set(whole.shown)
    for part, full in zip([whole, *whole.each()], [expected, *expected.each()], strict=True):
        assert (part.values == full.values[part.shown]).all()
    found, truth = (tables.population_table(own, population, 2, "xy") for own in (whole, expected))
    assert found["events"].equals(truth["events"])
    assert found.iloc[1].equals(truth.iloc[1])


def test_a_sample_too_small_to_share_is_refused():
    with pytest.raises(cb.InputError, match="too few to share between 3 hosts"):
        on_hosts(3, lambda hosts: shared_tubes([np.eye(2), np.random.default_rng(0).random((30, 2))], hosts))
