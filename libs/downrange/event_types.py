"""Every type of event on `downrange.events`, with the model of its `data` and when it comes."""

from downrange_runtime.specs import EventType, service_specs

__all__ = ["EVENT_TYPES", "EventType"]

EVENT_TYPES = {
    kind: about for spec in service_specs().values() for kind, about in spec.events.items()
}
