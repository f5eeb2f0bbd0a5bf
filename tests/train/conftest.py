import json
import sys

import pytest
from typer.testing import CliRunner

from train.cli import app


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command line in an empty folder and check its status. With --json, parse the output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])  # --policy module:name adds the folder

    def run(line, status=0):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if "--json" in line and status < 2 else result.output

    return run


@pytest.fixture(scope="session")
def brief():
    """Settings for a training of a second or two, which paper-13 survives."""
    return {"steps": 100_000, "checkpoints": 4, "validation_jobs": 2000, "stability_jobs": 40_000}


@pytest.fixture(scope="session")
def briefly(brief):
    return " ".join(f"--set {name}={value}" for name, value in brief.items())
