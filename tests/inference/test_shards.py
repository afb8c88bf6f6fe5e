import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.proof
def test_the_kernels_on_three_devices():
    """JAX fixes the number of its devices when it starts, so these tests need a process of their own."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-p",
            "no:cacheprovider",
            Path(__file__).with_name("on_several_devices.py"),
        ],
        env=environment | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
