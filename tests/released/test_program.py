"""A program that was written against a release gets the same answers from today's stack."""

import json
import re

import pytest

from tests.released.answers import corrected, differences, fields
from tests.released.mission import USUAL_VEHICLE
from tests.released.release import RELEASES, is_in_history, run_module
from tests.released.surface import breaks

STEPS = "write", "repeatable", "commands", "change"


def check(release, found):
    repeated, released = found.pop("repeatable"), corrected(release.read("answers"))
    assert len(common := repeated.keys() & released.keys()) > 40
    assert list(differences({each: released[each] for each in common}, repeated)) == []
    assert breaks(release.read("fields"), fields(found)) == []


def own_vehicle(release):
    return {"MISSION_VEHICLE": str(USUAL_VEHICLE + RELEASES.index(release))}


def test_with_the_releases_client_and_command(release, request, stack):
    if is_in_history(release.commit):
        code = request.getfixturevalue("code")
        check(release, code.run(stack, *STEPS, **own_vehicle(release)))
        return
    found = run_module(stack, "program", *STEPS, **own_vehicle(release))
    del found["code"]
    check(release, found)
    pytest.skip(f"today's client passed in its place: {release.version} is not in this clone")


def test_every_route_was_recorded(release):
    recorded = [*release.read("answers"), *release.read("fields")]
    asked = {" ".join(each.partition("?")[0].split()[:2]) for each in recorded}
    routes = re.findall(r'"route (\w+) /api/v1(\S+)":', json.dumps(release.read("surface")))
    assert len(routes) > 70
    for method, path in routes:
        pattern = re.sub(r"\{\w+}", "[^/]+", path.replace("{path}", ".+"))
        assert any(re.fullmatch(f"{method} {pattern}", each) for each in asked), (method, path)
