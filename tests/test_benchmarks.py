"""The benchmarks call the package's insides, so a change there can break them. Nothing is timed."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "benchmarks/run.py"


@pytest.mark.fenics
def test_dolfin_with_our_predictor_finds_the_same_flows():
    """The script fails unless both sides agree."""
    command = [sys.executable, SCRIPT, "--quick", "--json", "continuation"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    assert list(json.loads(result.stdout)) == ["continuation"]
