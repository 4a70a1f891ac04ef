"""The AsyncAPI document, from the exchanges and from the commands and events in the specs."""

from importlib.metadata import version
from typing import Any

from pydantic import BaseModel, TypeAdapter
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaMode

from downrange import catalog_messages, link_messages, messages
from downrange.event_types import EVENT_TYPES
from downrange_catalog.sender.link import CONTENT_TYPE
from downrange_runtime import topology, tracing
from downrange_runtime.commands import health_of
from downrange_runtime.events import Event
from downrange_runtime.specs import service_specs

Json = dict[str, Any]
_BYTES = {"type": "string", "format": "binary"}
_VEHICLE = {"vehicle": {"description": "The vehicle's id, from 0 to 4294967295."}}
_STREAM = {"stream": {"description": "`realtime`, `dump` or another of the setting's."}}


class Refusal(BaseModel):
    """The answer to a message that was refused."""

    error: str
    code: str


class _Draft7(GenerateJsonSchema):
    """AsyncAPI's schemas extend draft 7, in which a tuple has `items`."""

    def tuple_schema(self, schema: Any) -> Json:
        found = super().tuple_schema(schema)
        if "prefixItems" in found:
            found["items"] = found.pop("prefixItems")
        return found


class _Document:
    def __init__(self) -> None:
        self.channels: Json = {}
        self.operations: Json = {}
        self._wanted: list[tuple[Any, JsonSchemaMode, Json]] = []

    def schema(self, model: Any) -> Json:
        """A reference, which is filled in once all models are known and their names told apart."""
        self._wanted.append((model, "validation", reference := {}))
        return reference

    def schemas(self) -> Json:
        references, found = TypeAdapter.json_schemas(
            [(model, mode, TypeAdapter(model)) for model, mode, _ in self._wanted],
            ref_template="#/components/schemas/{model}",
            schema_generator=_Draft7,
        )
        for model, mode, reference in self._wanted:
            reference |= references[model, mode]
        return found["$defs"]

    def channel(
        self, name: str, exchange: str, key: str, carried: Json, parameters: Json | None = None
    ) -> None:
        declared = {"name": exchange, "type": "topic", "durable": True, "autoDelete": False}
        traits = [{"$ref": "#/components/messageTraits/traced"}]
        self.channels[name] = {
            "address": key,
            "messages": {each: about | {"traits": traits} for each, about in carried.items()},
            "bindings": {"amqp": {"is": "routingKey", "exchange": declared}},
        } | ({"parameters": parameters} if parameters else {})

    def operation(
        self, action: str, channel: str, summary: str, answer: Json | None = None
    ) -> None:
        """`action` is Downrange's: it receives what users send."""
        found = {"action": action, "channel": {"$ref": f"#/channels/{channel}"}, "summary": summary}
        if answer is not None:
            refusal = {"payload": self.schema(Refusal)}
            self.channels[f"{channel}.reply"] = {
                "address": None,
                "description": "The queue that the message names in its property `reply_to`.",
                "messages": {"answer": {"payload": answer}, "refusal": refusal},
            }
            found["reply"] = {"channel": {"$ref": f"#/channels/{channel}.reply"}}
        self.operations[f"{action}.{channel}"] = found


def asyncapi() -> Json:
    document = _Document()
    _add_telemetry(document)
    _add_downlink(document)
    _add_links(document)
    for name, spec in service_specs().items():
        for command in health_of(name), *spec.commands:
            key, request = command.name, {"request": {"payload": document.schema(command.request)}}
            document.channel(key, topology.COMMANDS, key, request)
            document.operation("receive", key, command.summary, document.schema(command.answer))
            document.operations[f"receive.{key}"]["x-role"] = command.role or "services only"
    for kind, (data, meaning, is_ours) in EVENT_TYPES.items():
        own = {"properties": {"type": {"const": kind}, "data": document.schema(data)}}
        payload = {"allOf": [document.schema(Event), own]}
        event = {"contentType": "application/cloudevents+json", "payload": payload}
        document.channel(f"event.{kind}", topology.EVENTS, kind, {"event": event})
        document.operation("send" if is_ours else "receive", f"event.{kind}", meaning)
    headers = {
        tracing.HEADER: {"type": "string", "description": "Ids for the logs, with commas."},
        topology.SENT: {"type": "integer", "description": "When it was published."},
    }
    broker = {"host": "{broker}", "protocol": "amqp", "protocolVersion": "0.9.1"}
    where = {"broker": {"description": "The host and port of DOWNRANGE_AMQP_URL."}}
    login = [{"type": "userPassword"}]
    return {
        "asyncapi": "3.1.0",
        "info": {
            "title": "Downrange",
            "version": version("downrange"),
            "description": "Each address is a routing key of a durable topic exchange. Times are "
            "microseconds since 1970. A message with `reply_to` is answered there, with its "
            "`correlation_id`.",
        },
        "defaultContentType": topology.JSON,
        "servers": {"rabbitmq": broker | {"variables": where, "security": login}},
        "channels": document.channels,
        "operations": document.operations,
        "components": {
            "messageTraits": {"traced": {"headers": {"type": "object", "properties": headers}}},
            "schemas": document.schemas(),
        },
    }


def _add_telemetry(document: _Document) -> None:
    plain = {"payload": document.schema(messages.JsonTelemetry)}
    replace = {"anyOf": [document.schema(messages.Replace), {"type": "string"}]}
    headers = {"headers": {"type": "object", "properties": {"replace": replace}}}
    first = {"type": "integer", "description": "When its first packet was received, if earlier."}
    received = {"type": "object", "properties": {"replace": replace, topology.RECEIVED: first}}
    arrow = "A column `beg`, optionally `end`, and one for each channel. Null is no sample."
    packets = "Whole space packets, decoded with the vehicle's XTCE or dictionary."
    bodies = {
        "json": plain | headers,
        "arrow": {"contentType": messages.ARROW, "summary": arrow, "payload": _BYTES} | headers,
        "ccsds": {"contentType": messages.CCSDS, "summary": packets, "payload": _BYTES}
        | {"headers": received},
    }
    key = "{stream}.{vehicle}"
    document.channel("telemetry", topology.TELEMETRY, key, bodies, _STREAM | _VEHICLE)
    receipt = document.schema(messages.Receipt)
    document.operation("receive", "telemetry", "Telemetry, answered after its commit.", receipt)
    stream = {"stream": {"description": "`realtime` or `replay`."}}
    document.channel("samples", topology.SAMPLES, key, {"samples": plain}, stream | _VEHICLE)
    document.operation("send", "samples", "The realtime stream once stored, and replays.")


def _add_downlink(document: _Document) -> None:
    transfer = {"type": "string", "description": "The same on all packets of one file."}
    in_order = {"type": "boolean", "description": "No packet overtakes another."}
    headers = {
        catalog_messages.TRANSFER_HEADER: transfer,
        catalog_messages.IN_ORDER_HEADER: in_order,
    }
    packet = {
        "contentType": CONTENT_TYPE,
        "headers": {"type": "object", "properties": headers},
        "payload": _BYTES,
    }
    document.channel("downlink", topology.DOWNLINK, "{vehicle}", {"packet": packet}, _VEHICLE)
    reception = document.schema(catalog_messages.Reception)
    document.operation("receive", "downlink", "File packets, one to a message.", reception)
    document.operation("send", "downlink", "The file packets of a transmission.")


def _add_links(document: _Document) -> None:
    report = {"report": {"payload": document.schema(link_messages.LinkReport)}}
    document.channel("links", topology.LINKS, "{vehicle}", report, _VEHICLE)
    profile = document.schema(link_messages.LinkProfile)
    document.operation("receive", "links", "A link's status, or a command's fate there.", profile)
    command = {"command": {"payload": document.schema(link_messages.Uplink)}}
    where = _VEHICLE | {"instance": {"description": "As in the link's status."}}
    document.channel("uplink", topology.UPLINK, "{vehicle}.{instance}", command, where)
    document.operation("send", "uplink", "A command for one link, which expires after 5 s.")
