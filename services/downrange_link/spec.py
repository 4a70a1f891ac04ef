"""What the rest of Downrange needs to know about the link service. Ingest sends its events."""

from downrange.link_messages import LinksSettings
from downrange_runtime.specs import ServiceSpec

SPEC = ServiceSpec(settings={"links": LinksSettings}, is_ready_without_room=True)
