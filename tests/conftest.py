import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_packets():
    """The folder of real mission packets, which are not ours to keep in the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DOWNRANGE_TEST_DATA", default)) / "packets"
    if not folder.is_dir():
        pytest.skip("no real mission packets: set DOWNRANGE_TEST_DATA to the folder that has them")
    return folder
