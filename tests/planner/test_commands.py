"""The commands that need no stack."""

import json
import re
from pathlib import Path

import pytest

from tests.planner.plans import SHORT, aerie, delete, flow, playback, run
from tests.stacks import Stack


@pytest.fixture
def alone(tmp_path):
    return Stack(tmp_path / "no stack")


def test_simulate_prints_json(alone):
    options = "--bins", 3, "--max-volume", "0.5kb", "--data-rate", 1, "--at", 10, "--at", "1m"
    plan = aerie(flow(0, bin=2, rate=10), playback(5, duration=10)).decode()
    found = alone.json("plan", "simulate", "-", *options, stdin=plan)
    assert found["at"] == [
        {"t": 10, "onboard": [0, 0, 100], "ground": [0, 0, 5]},
        {"t": 60, "onboard": [0, 0, 500], "ground": [0, 0, 10]},
    ]
    assert found["spans"] == {"1": [0, 0], "2": [5, 15]}


def test_simulate_reports_plots_and_exports(alone, tmp_path):
    (plan := tmp_path / "day.yaml").write_text(SHORT.replace("Survey day", '"$x^$ \\e[2J"'))
    files = "--plot", tmp_path / "day.svg", "--results", tmp_path / "results.json"
    out = alone.run("plan", "simulate", plan, *files, "--profile", "science.volume").stdout
    assert "1.2 Gb is lost, first at 05:50:00" in out
    assert "\x1b" not in out
    assert "overwritten 1.2 Gb" in (tmp_path / "day.svg").read_text()
    assert json.loads((tmp_path / "results.json").read_text())["canceled"] is False
    assert "--max-volume 691200000" in alone.run("plan", "size", plan, "--bin", 0).stdout


def test_the_examples_in_the_docs():
    docs = Path(__file__).parents[2] / "docs"
    [short] = re.findall(r"```yaml\n(.*?)```", (docs / "plan-files.md").read_text(), re.S)
    assert run(short)["total"]["lost"] == 1.2e9
    [code] = re.findall(r"```python\n(.*?)```", (docs / "bucket-model.md").read_text(), re.S)
    printed = []
    exec(code, {"print": lambda value: printed.append(str(value))})
    assert printed == re.findall("# prints (.*)", code) != []


def test_a_wrong_plan_and_wrong_usage(alone):
    plan = aerie(delete(5, volume=-1), flow(7, bin=9)).decode()
    failed = alone.run("plan", "simulate", "-", "--json", stdin=plan, status=1)
    errors = json.loads(failed.stdout)["errors"]
    assert [(each["id"], each["t"]) for each in errors] == [(1, 5), (2, 7)]
    assert "activity 1 (DeleteData) at 5 s" in failed.stderr
    late = alone.run("plan", "simulate", "-", "--at", 101, stdin=aerie().decode(), status=1)
    assert "outside the plan" in late.stderr
    assert "negative" in alone.run("plan", "simulate", "-", "--data-rate=-1", status=2).stderr
