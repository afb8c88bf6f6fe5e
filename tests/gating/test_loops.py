"""Fits in a loop: a variant's file is reused until it is edited, and a result can be pickled."""

import dataclasses
import pickle
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import cytobayes as cb
from cytobayes.experiments.benchmarks.loops import loop
from cytobayes.gating.options.loading import load_part
from cytobayes.inference import compiled
from cytobayes.inference.families import kernel_for

EXAMPLE = Path(__file__).parents[2] / "examples" / "student_t.py"
WIDE = """
import numpyro.distributions as dist
from cytobayes.inference import Family
import loop_widths

class Wide(Family):
    def distribution(self, own):
        return dist.MultivariateNormal(own.location, scale_tril=loop_widths.width() * own.scale_tril)

    def width(self):
        return loop_widths.width()
"""


def write_variant(folder, width):
    folder.mkdir(exist_ok=True)
    (folder / "wide.py").write_text(WIDE)
    (folder / "loop_widths.py").write_text(f"def width():\n    return {width}\n")
    return f"{folder / 'wide.py'}:Wide"


def run_of(family):
    contents = cb.load(Path(__file__).parent / "saved_runs" / "format_1" / "joint")._contents
    return cb.Result(dataclasses.replace(contents, fits=[dataclasses.replace(contents.fits[0], family=family)]), None)


def test_a_file_gives_the_same_kernel_until_it_or_a_neighbour_is_edited(tmp_path):
    """The kernel is the static argument of every compiled function."""
    name = write_variant(tmp_path, 2)
    first = kernel_for(load_part("model", name))
    (tmp_path / "wide.py").touch()
    assert kernel_for(load_part("model", name)) == first
    write_variant(tmp_path, 3)
    edited = load_part("model", name)
    assert (edited.width(), kernel_for(edited) == first) == (3, False)
    assert load_part("model", write_variant(tmp_path / "other", 4)).width() == 4
    assert kernel_for(load_part("model", name)) == kernel_for(edited)
    (tmp_path / "wide.py").write_text(WIDE.replace("return loop_widths", "return -loop_widths"))
    assert load_part("model", name).width() == -3


def test_a_file_that_failed_is_not_taken_for_loaded(tmp_path):
    (tmp_path / "half.py").write_text("from cytobayes.inference import Family as Mine\n1 / 0\n")
    for _ in range(2):
        with pytest.raises(cb.InputError, match="ZeroDivisionError"):
            load_part("model", f"{tmp_path / 'half.py'}:Mine")


def test_a_pickled_result_carries_its_variant_to_a_process_that_lacks_the_files(tmp_path):
    run = run_of(family := load_part("model", write_variant(tmp_path / "code", 5)))
    written = pickle.dumps(run)
    assert kernel_for(pickle.loads(written)._contents.fits[0].family) == kernel_for(family)
    shutil.rmtree(tmp_path / "code")
    code = "import pickle, sys; run = pickle.load(sys.stdin.buffer); print(run._contents.fits[0].family.width(), run)"
    done = subprocess.run([sys.executable, "-c", code], input=written, capture_output=True, cwd=tmp_path)
    assert done.stdout.decode().strip() == f"5 {run}", done.stderr


def test_a_variant_that_cannot_be_pickled_points_to_save(tmp_path):
    family = load_part("model", write_variant(tmp_path, 6))
    family.lock = threading.Lock()
    with pytest.raises(pickle.PicklingError, match=r"Wide cannot be pickled .*result\.save"):
        pickle.dumps(run_of(family))


def test_a_well_that_is_too_small_for_a_fit_of_its_own_is_skipped(tmp_path):
    events = np.random.default_rng(0).normal(size=(105, 2))
    plate = {"A1": events[:50], "A2": events[50:55], "A3": events[55:]}
    with pytest.warns(cb.CytobayesWarning, match="A2: 5 usable events are too few .* skipped"):
        result = cb.gate(plate, model="flowpeaks", samples="separate")
    assert list(cb.load(result.save(tmp_path, report=False)).labels) == ["A1", "A3"]
    assert list(cb.gate(plate, model="flowpeaks").labels) == list(plate)
    with pytest.raises(cb.InputError, match="5 usable events are too few; gating 2 channels needs at least 10"):
        cb.gate([events[:5], events[5:10]], model="flowpeaks", samples="separate")


@pytest.mark.slow
def test_later_fits_of_a_file_compile_nothing():
    compiled.release_old_code()
    _, *later = loop(f"{EXAMPLE}:StudentT", [(1, 2)] * 4)
    assert [fit["compilations"] for fit in later[1:]] == [0, 0]


@pytest.mark.slow
def test_new_shapes_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(compiled, "_MOST_ADDED", compiled.Held(10, 10**6))
    monkeypatch.setattr(compiled, "_KEPT_ON_RELEASE", 10)
    monkeypatch.setattr(compiled, "_after_release", compiled.Held(0, 0))
    after = loop("gaussian", [(tubes, 2) for tubes in range(2, 10)])
    assert sum(fit["compilations"] for fit in after[3:]) > 25
    assert after[-1]["executables"] < max(fit["executables"] for fit in after[:3]) + 10
