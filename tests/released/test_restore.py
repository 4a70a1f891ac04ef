"""A backup that a release made gives the answers that the release gave."""

import pytest
import yaml

from tests.released import mission, program
from tests.released.answers import corrected, differences, with_derived_listed
from tests.released.release import SETTINGS
from tests.stacks import Stack


@pytest.fixture
def beside(stack, release, tmp_path):
    """A home on the shared stack's servers, with databases and queues of its own."""
    name = f"release-{release.version.replace('.', '-')}"
    settings = yaml.safe_load(SETTINGS.read_text()) | {"database_prefix": f"{name}-"}
    (config := tmp_path / "settings.yaml").write_text(yaml.safe_dump(settings))
    if "rabbitmq" not in stack.pids():
        pytest.skip("RabbitMQ runs in a container")
    stack.rabbitmqctl("add_vhost", name)
    stack.rabbitmqctl("set_permissions", "--vhost", name, "downrange", ".*", ".*", ".*")
    variables = {
        "DOWNRANGE_AMQP_URL": stack.connection("AMQP_URL") + name,
        "DOWNRANGE_MONGO_URL": stack.connection("MONGO_URL"),
        "DOWNRANGE_CONFIG": str(config),
    }
    yield (other := Stack(tmp_path / "home", **variables))
    other.run("down")


async def test_a_released_backup_restores_to_the_same_answers(release, beside):
    beside.run("restore", release.backup)
    mission.put_products(beside.home)
    beside.run("up", "--detach")
    async with beside.client() as client:
        found = await program.run(client, beside.home, "ask", "derived")
    released = with_derived_listed(corrected(release.read("answers")))
    assert list(differences(released, found["ask"] | found["derived"])) == []
