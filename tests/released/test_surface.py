"""Nothing that a release let a program name has gone."""

import pytest
import typer

from downrange import Client
from downrange.archive import Archive
from downrange_cli.commands import vehicles
from downrange_runtime.environment import Environment
from tests.released.answers import differences, fields
from tests.released.surface import breaks, python_names, surface


def test_all_that_was_released_is_still_there(release):
    released = release.read("surface")
    assert breaks(released, surface(python_names(released))) == []


def test_changes_to_the_code_are_found(release, monkeypatch):
    async def channels(self, vehicle, kind): ...

    def name(name: str, vehicle: int = typer.Option()): ...

    monkeypatch.setattr(Client, "channels", channels)
    monkeypatch.delattr(Archive, "purge")
    monkeypatch.delitem(Environment.model_fields, "monitor")
    [naming] = [each for each in vehicles.app.registered_commands if each.name == "name"]
    monkeypatch.setattr(naming, "callback", name)
    released = release.read("surface")
    assert set(breaks(released, surface(python_names(released)))) == {
        "python downrange:Client.channels() now requires kind",
        "python downrange:Client.archive has lost purge",
        "python downrange:Client.archive.purge() is gone",
        "command downrange vehicles name has lost --json=False",
        "variables has lost DOWNRANGE_MONITOR",
    }


@pytest.mark.parametrize(
    ("before", "after", "found"),
    [
        pytest.param(["a", "b"], ["a"], "has lost b", id="field-gone"),
        pytest.param(["a!"], [], "has lost a!", id="argument-gone"),
        pytest.param(["a!"], ["a!", "b!"], "now requires b", id="new-required"),
        pytest.param(["a?"], ["a!"], "has lost a?", id="made-required"),
        pytest.param(["a=1"], ["a=10"], "has lost a=1", id="other-default"),
        pytest.param(["a!", "a:x", "a:y"], ["a!", "a:x"], "has lost a:y", id="choice-gone"),
        pytest.param(["(a, b)"], ["(b, a)"], "has lost (a, b)", id="other-order"),
        pytest.param(["(a, b)"], ["(a, bc)"], "has lost (a, b)", id="renamed"),
        pytest.param(["(a)"], ["(a, b)"], None, id="new-at-the-end"),
        pytest.param(["a!"], ["a=1", "b?", "c", "d='!'"], None, id="made-optional-and-more"),
    ],
)
def test_what_counts_as_a_break(before, after, found):
    assert breaks({"f": before}, {"f": after, "g": ["new!"]}) == ([f"f {found}"] if found else [])


def test_an_answer_may_gain_fields_and_change_in_no_other_way():
    before = {"a": [{"b": 1, "c": 0.0}], "d": [1]}
    assert not list(differences(before, {"a": [{"b": 1, "c": 0.0, "new": 2}], "d": [1]}))
    after = {"a": [{"b": True}], "d": [1, 1]}
    assert list(differences(before, after)) == [
        "a 0 b was 1, and is True",
        "a 0 c is gone",
        "d had 1 items, and has 2",
    ]
    shapes = (fields({"step": {"GET /x": each}}) for each in (before, after))
    assert breaks(*shapes) == ["GET /x .a has lost c"]
