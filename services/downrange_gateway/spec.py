"""What the rest of Downrange needs to know about the gateway service."""

from downrange_gateway.settings import GatewaySettings
from downrange_runtime.specs import ServiceSpec

SPEC = ServiceSpec(
    databases={"gateway": "downrange_gateway.people.layout"},
    settings={"gateway": GatewaySettings},
    is_ready_without_room=True,
)
