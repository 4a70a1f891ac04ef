import json
import os

import pytest
from typer.testing import CliRunner

from downrange_cli.main import app
from tests.gateway.conftest import http
from tests.mending.conftest import bench

__all__ = ["bench", "http"]


@pytest.fixture
def cli(stack, vehicle):
    """A command on the test's vehicle. It runs in this process, because starting one is slow."""
    unset = dict.fromkeys(name for name in os.environ if name.startswith("DOWNRANGE_"))

    def invoke(*arguments):
        words = [*map(str, arguments), f"--vehicle={vehicle}"]
        return CliRunner().invoke(app, words, env=unset | stack.variables)

    return invoke


@pytest.fixture
def answer(cli):
    def invoke(*arguments):
        done = cli(*arguments, "--json")
        assert not done.exit_code, (done.exception, done.stderr)
        return json.loads(done.stdout)

    return invoke
