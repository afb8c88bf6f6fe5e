"""Runs on two devices, and on two processes that meet on loopback."""

import contextlib
import ipaddress
import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.cytometry.fcs.writer import write_fcs

pytestmark = pytest.mark.slow
SHORT = {"components": 8, "warmup": 25, "draws": 200, "thin": 1}
OPTIONS = [f"--{name}={value}" for name, value in SHORT.items()]
GATE = ["gate", "--model=gaussian", "--transform=none", *OPTIONS]
COMMAND = ["-m", "cytobayes.gating.cli"]
RARE = 20

LIBRARY = """
import sys
from cytobayes.gating.distributed.cluster import join_hosts
import cytobayes as cb

options = {"model": "gaussian", "transform": "none", "components": 8, "warmup": 25, "draws": 200, "thin": 1}
with join_hosts(sys.argv[1]) as hosts:
    results = {
        samples: cb.gate(["a.fcs", "b.csv"], samples=samples, hosts=hosts, **options)
        for samples in ("joint", "pooled", "separate")
    }
for samples, result in results.items():
    assert (result is None) == (hosts.index > 0)
    if result:
        result.save(samples)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two samples, each with two populations that touch and a rare one at its end; and an assay."""
    folder, rng = tmp_path_factory.mktemp("hosts"), np.random.default_rng(0)

    def draw(sizes, centers, spreads):
        return np.vstack(
            [rng.normal(*own, (size, len(own[0]))) for size, *own in zip(sizes, centers, spreads, strict=True)]
        )

    a, b = (draw((*own, RARE), ([-1, -1], [1, 1], [5, -5]), (0.5, 0.5, 0.1)) for own in ((9000, 4001), (2000, 3000)))
    b[7, 0] = np.nan
    write_fcs(folder / "a.fcs", a.astype(np.float32), ["x", "y"])
    pd.DataFrame(b, columns=["x", "y"]).to_csv(folder / "b.csv", index=False)
    assay = draw((6000, 4000, 101, RARE), ([0, 0, 0], [8, 0, 0], [8, 12, 0], [8, 12, 12]), (1, 1, 1, 1))
    pd.DataFrame(assay, columns=["CD8", "PE", "APC"]).to_csv(folder / "assay.csv", index=False)
    (folder / "codes.csv").write_text("name,PE,APC\nCMV,1,0\nEBV,1,1\n")
    return folder


@pytest.fixture
def start(folder):
    """Starts Python, and ends what is left of it after the test."""
    started = []

    def run(*arguments, **environment):
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True, "cwd": folder}
        started.append(subprocess.Popen([sys.executable, *arguments], env=os.environ | environment, **options))
        return started[-1]

    yield run
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"127.0.0.1:{free.getsockname()[1]}"


@pytest.fixture
def host(start, address):
    def run(index, *arguments):
        return start(*COMMAND, *arguments, "--hosts=2", f"--host-index={index}", f"--coordinator={address}")

    return run


def ends(process, status=0):
    said = process.communicate(timeout=900)[1]
    assert process.returncode == status, said
    assert "Traceback" not in said
    return said


def assert_same_posterior(result, alone):
    """The ends of the intervals are within a third of their width, and the labels are those of one device."""
    found, expected = result.counts, alone.counts
    assert found[["sample", "population"]].equals(expected[["sample", "population"]])
    for end in ("low", "high"):
        assert ((found[end] - expected[end]).abs() <= (expected["high"] - expected["low"]) / 3).all()
    for name, labels in alone.labels.items():
        assert np.mean(result.labels[name] == labels) > 0.998
        assert np.count_nonzero(result.labels[name] == labels[-1]) == RARE
    np.testing.assert_allclose(result._contents.medians, alone._contents.medians, atol=0.02)
    assert result.subsets.groupby("population")["events"].sum().tolist() == result.populations["events"].tolist()
    assert result.info["inputs"] == alone.info["inputs"]


@pytest.fixture(scope="module")
def alone(folder, gate):
    return lambda *files, **more: gate(
        [folder / own for own in files], model="gaussian", transform="none", **SHORT | more
    )


def test_two_devices_agree_with_one(folder, start, alone):
    ends(start(*COMMAND, *GATE, "a.fcs", "--out=devices", "--device=cpu:0,cpu:1", "--sampler=slice"))
    result = cb.load(folder / "devices")
    assert [own["name"] for own in result.info["devices"]] == ["cpu:0", "cpu:1"]
    assert_same_posterior(result, alone("a.fcs"))


@pytest.fixture
def unbroken(folder, host):
    if not (folder / "hosts").exists():
        for process in [host(index, *GATE, "a.fcs", "--out=hosts", "--write-fcs") for index in (0, 1)]:
            ends(process)
    return cb.load(folder / "hosts")


@pytest.mark.proof
def test_two_hosts_share_one_file_and_write_an_ordinary_run(folder, unbroken, alone):
    result = unbroken
    assert [own["host"] for own in result.info["devices"]] == [0, 1]
    assert_same_posterior(result, alone("a.fcs"))
    assert (folder / "hosts" / "plots" / "scatter.png").exists()
    assert len(result.regroup(2).populations) == 2
    fit = result._contents.fits[0]
    drawn = fit.population[0, -1][fit.draws.labels[0, -1]]
    assert np.mean(drawn == result.labels["a"][fit.tracked]) > 0.98


def test_two_hosts_fit_a_study_from_the_library_under_slurm(folder, start, address, alone):
    for process in [start("-c", LIBRARY, address, SLURM_STEP_NUM_TASKS="2", SLURM_PROCID=own) for own in "01"]:
        ends(process)
    for samples in ("joint", "pooled", "separate"):
        assert_same_posterior(cb.load(folder / samples), alone("a.fcs", "b.csv", samples=samples))


def test_two_hosts_decode(folder, host):
    options = "decode", "assay.csv", "--codes=codes.csv", "--parent=CD8+", "--phenotype-components=8", *OPTIONS
    for process in [host(index, *options, "--out=decoded") for index in (0, 1)]:
        ends(process)
    result = cb.load(folder / "decoded")
    table = result.specificities
    assert table["events"].tolist() == [101, RARE]
    assert (abs(table["parent_events"] - 4121) < 10).all()
    assert ((table["low"] < table["frequency"]) & (table["frequency"] < table["high"])).all()
    assert result.events["assay"]["specificity"].tolist() == [""] * 10_000 + ["CMV"] * 101 + ["EBV"] * RARE
    assert json.loads((folder / "decoded" / "run.json").read_text())["fits"][0]["events"] == 10_121


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (["a.fcs", "--seed=1"], "differ in --seed: 0 on host 0, 1 on host 1"),
        (["changed/a.fcs"], "differ in the events of a"),
        (["gone.fcs"], "gone.fcs: there is no such file"),
    ],
)
def test_hosts_that_differ_are_refused(folder, host, other, message):
    if not (folder / "changed").exists():
        (folder / "changed").mkdir()
        write_fcs(folder / "changed" / "a.fcs", cb.read(folder / "a.fcs", raw=True).events[::-1], ["x", "y"])
    for process in [host(0, *GATE, "a.fcs", "--out=refused"), host(1, *GATE, *other, "--out=refused")]:
        assert message in ends(process, 2)
    assert not (folder / "refused").exists()


def test_flowpeaks_refuses_several_devices(start):
    process = start(*COMMAND, "gate", "a.fcs", "--out=peaks", "--model=flowpeaks", "--device=cpu:0,cpu:1")
    assert "runs on one device" in ends(process, 2)


@pytest.mark.parametrize("index", [0, 1])
def test_a_host_that_never_arrives_ends_the_run(host, index):
    assert "not all of the 2 hosts met" in ends(host(index, *GATE, "a.fcs", "--out=late", "--host-timeout=5"), 1)


def listening(process):
    """The addresses at which a process listens."""
    links = set()
    for entry in Path(f"/proc/{process.pid}/fd").iterdir():
        with contextlib.suppress(OSError):
            links.add(os.readlink(entry))
    tables = [Path(f"/proc/{process.pid}/net/{name}") for name in ("tcp", "tcp6")]
    rows = [line.split() for table in tables if table.exists() for line in table.read_text().splitlines()[1:]]
    for row in rows:
        if row[3] == "0A" and f"socket:[{row[9]}]" in links:
            words = re.findall("." * 8, row[1].partition(":")[0])
            found = ipaddress.ip_address(b"".join(int(word, 16).to_bytes(4, sys.byteorder) for word in words))
            yield getattr(found, "ipv4_mapped", None) or found


@pytest.mark.parametrize(("lost", "how"), [(1, "SIGKILL"), (0, "SIGKILL"), (1, "SIGSTOP")])
def test_hosts_listen_on_loopback_only_and_a_lost_one_ends_the_run(tmp_path, host, lost, how):
    options = *GATE, "a.fcs", f"--out={tmp_path}", "--warmup=10000000", "--host-timeout=20"
    processes = [host(index, *options) for index in (0, 1)]
    assert any(": start" in line for line in processes[0].stderr)
    if sys.platform == "linux":
        addresses = [own for process in processes for own in listening(process)]
        assert len(addresses) >= 3  # the coordinator, and Gloo on each
        assert all(own.is_loopback for own in addresses)
    processes[lost].send_signal(getattr(signal, how))
    assert "error: a host was lost" in ends(processes[1 - lost], 1)
    assert not (tmp_path / "run.json").exists()


def test_hosts_resume_with_the_draws_of_an_unbroken_run(folder, host, unbroken):
    options = *GATE, "a.fcs", "--out=resumed", "--checkpoint-seconds=0"
    first, second = (host(index, *options) for index in (0, 1))
    assert any("sampling" in line for line in first.stderr)
    second.kill()
    ends(first, 1)
    for process in [host(index, *options, "--resume") for index in (0, 1)]:
        ends(process)
    assert cb.load(folder / "resumed").counts.equals(unbroken.counts)
