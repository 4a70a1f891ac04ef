"""The link service, put together: the links of the settings, in the stack or by themselves."""

from downrange.link_messages import LinksSettings, LinkStatus
from downrange.link_metrics import link_measures
from downrange_link.link import Link
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.tasks import run_together


async def serve(service: Service) -> None:
    """A link that cannot start says why in its status, and keeps trying."""
    links = _links(service)
    await run_together(*(each.run(is_patient=True) for each in links), service.answer_commands())


async def run_alone(service: Service) -> None:
    """For `link run`. It declares nothing on the broker, so a station's account will do."""
    service.phase, service.is_guest = "running", True
    await run_together(*(each.run(is_patient=False) for each in _links(service)))


def _links(service: Service) -> list[Link]:
    requester, folder = Requester(service.bus), service.environment.home / "spool"
    service.closing.push_async_callback(requester.close)
    links = [
        Link(name, settings, service.bus, requester, folder)
        for name, settings in service.settings.section(LinksSettings).root.items()
    ]

    async def statuses() -> list[LinkStatus]:
        return [each.status() for each in links]

    service.measures += link_measures(statuses)
    return links
