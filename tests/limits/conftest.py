import resource

import psutil
import pytest

from tests.limits.caps import HEADROOM_BYTES


@pytest.fixture
def capped(stack):
    """The stack's services with a cap on their memory. Each must be the same process afterwards."""
    stack_pids = stack.pids()
    pids = [stack_pids[name] for name in ("ingest", "gateway", "planner")]
    before = {pid: resource.prlimit(pid, resource.RLIMIT_DATA) for pid in pids}
    for pid, (_, hard) in before.items():
        most = psutil.Process(pid).memory_info().data + HEADROOM_BYTES
        resource.prlimit(pid, resource.RLIMIT_DATA, (most, hard))
    yield
    assert stack.pids() == stack_pids
    for pid, limits in before.items():
        resource.prlimit(pid, resource.RLIMIT_DATA, limits)
