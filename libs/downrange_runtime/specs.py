"""What a service states about itself, in the `spec.py` beside its `service.py`.

The settings file, backup, the gateway and the API documents read the specs of all services, so a
spec imports only messages and settings, and none of the service's working code.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from typing import Any, NamedTuple

from pydantic import BaseModel

from downrange_runtime.commands import Command


class EventType(NamedTuple):
    data: type[BaseModel]
    meaning: str
    is_ours: bool = True
    """False if an outside program publishes it, and Downrange reads it."""


@dataclass(frozen=True, kw_only=True)
class ServiceSpec:
    commands: Sequence[Command[Any, Any]] = ()
    events: Mapping[str, EventType] = field(default_factory=dict)
    databases: Mapping[str, str] = field(default_factory=dict)
    """Those that it writes, each with the name of the module that has its `FORMAT_VERSION`."""
    settings: Mapping[str, type[BaseModel]] = field(default_factory=dict)
    """Its sections of the settings file."""
    data_queues: Sequence[str] = ()
    """Queues that fill up while it is away. The status shows them even when it does not answer."""
    is_ready_without_room: bool = False
    """True of a service that mostly reads, and so must stay in reach while the disk is full."""


def installed_services() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="downrange.services")}


@cache
def service_specs() -> Mapping[str, ServiceSpec]:
    return {name: _spec_of(entry) for name, entry in sorted(installed_services().items())}


def _spec_of(entry: EntryPoint) -> ServiceSpec:
    """A service that was written for 0.2.0 has none."""
    package = entry.module.rpartition(".")[0]
    found = package and find_spec(f"{package}.spec")
    return getattr(import_module(found.name), "SPEC", ServiceSpec()) if found else ServiceSpec()


def public_commands() -> list[Command[Any, Any]]:
    """Those that users may call, and that therefore have an HTTP route."""
    return [each for spec in service_specs().values() for each in spec.commands if each.role]
