import secrets
import subprocess

import pytest

from downrange import Client
from tests.deploy import compose
from tests.stacks import needs_containers


@pytest.fixture(scope="session")
def variables(tmp_path_factory):
    """What docs/deploying.md has an operator put into `.env`."""
    folder = tmp_path_factory.mktemp("certificates")
    subprocess.run(["sh", compose.ROOT / "deploy/tls/certificates.sh", folder], check=True)
    names = "DOWNRANGE_PASSWORD", "DOWNRANGE_TOKEN", "DOWNRANGE_READ_TOKEN"
    return {name: secrets.token_hex(24) for name in names} | {"DOWNRANGE_CERTIFICATES": str(folder)}


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    if needs_containers():
        pytest.skip("the native servers are not installed")
    made = compose.Deployment(tmp_path_factory.mktemp("deployment"))
    yield made
    made.down()


@pytest.fixture(scope="module")
def connect(deployment, variables):
    """A client on the host, which comes by the published ports."""

    def client(account=f"downrange:{variables['DOWNRANGE_PASSWORD']}", *, tls=True, **options):
        s, ports = "s" * tls, deployment.ports
        given = {
            "amqp_url": f"amqp{s}://{account}@localhost:{ports['5672']}/",
            "http_url": f"http{s}://localhost:{ports['8080']}",
            "token": variables["DOWNRANGE_TOKEN"],
            "ca_file": f"{variables['DOWNRANGE_CERTIFICATES']}/ca.crt",
            "timeout_s": 120,
        }
        return Client(**given | options)

    return client
