import gc
import itertools
import logging
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from tests.amqp import station_at
from tests.docs.events import unlisted_events
from tests.stacks import forget_python_variables, running_stack

forget_python_variables()
# Started in a script's background, we would ignore Ctrl-C, and so would the commands under test.
signal.signal(signal.SIGINT, signal.default_int_handler)
# It logs each attempt to reach a broker that is still starting.
logging.getLogger("aiormq").setLevel(logging.CRITICAL)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SETTINGS = Path(__file__).with_name("settings.yaml")
_vehicles = itertools.count(1)
# These mostly wait. They go first, so that others use the processor meanwhile and none ends alone.
LONGEST = ("chaos/", "released/test_home", "cli/test_upgrading", "deploy/", "loop/", "archive/")
# All tests here are slow: those of chaos, deployment, upgrades and backups, and those that mostly
# start commands or send huge inputs.
SLOW = ("chaos/", "cluster/", "deploy/", "released/", "backup/", "cli/", "limits/")
SLOW += ("docs/test_tutorial", "gateway/test_large_values", "formats/test_xtce_missions")


# First, because `-m` chooses by the marks in this same step.
@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker("slow")

    def turn(item):
        places = (at for at, name in enumerate(LONGEST) if item.nodeid.startswith(f"tests/{name}"))
        return next(places, len(LONGEST))

    items.sort(key=turn)
    # All that is loaded by now stays, and the collector would search it again and again.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def real_packets():
    """The folder of real mission packets, which are not ours to keep in the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DOWNRANGE_TEST_DATA", default)) / "packets"
    if not folder.is_dir():
        pytest.skip("no real mission packets: set DOWNRANGE_TEST_DATA to the folder that has them")
    return folder


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    """One stack for all tests. A test that breaks it waits until it is well again."""
    with running_stack(tmp_path_factory.mktemp("a home"), "--config", SETTINGS) as running:
        with unlisted_events(running) as unlisted:
            yield running
        assert not unlisted, "list these in their service's spec.py"


@pytest.fixture(scope="session")
def new_vehicle():
    return lambda: next(_vehicles)


@pytest.fixture
def vehicle(new_vehicle):
    return new_vehicle()


@pytest.fixture
async def client(stack):
    async with stack.client() as connected:
        yield connected


@pytest.fixture
async def station(stack):
    async with station_at(stack) as connected:
        await connected.dead_letters()
        yield connected
