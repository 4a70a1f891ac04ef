"""The `alarms:` section of the settings."""

from typing import Annotated, Literal, get_args

from pydantic import Field, HttpUrl

from downrange.alarm_messages import Change, Level
from downrange.messages import Vehicle
from downrange_runtime.validation import Strict

_Header = Annotated[str, Field(pattern=r"^[A-Za-z0-9-]{1,100}$")]
_HeaderValue = Annotated[str, Field(pattern=r"^[!-~]([ -~]*[!-~])?$")]


class Webhook(Strict):
    url: HttpUrl
    headers: dict[_Header, _HeaderValue] = Field(default_factory=dict)
    level: Level = "watch"
    """The least level of the alarms that it is told of."""
    vehicles: list[Vehicle] | None = None
    changes: tuple[Change, ...] = get_args(Change)
    format: Literal["cloudevents", "text"] = "cloudevents"
    """`text` is `{"text": ...}` with one sentence, as chat services take it."""


class AlarmSettings(Strict):
    webhooks: dict[Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")], Webhook] = Field(
        default_factory=dict
    )
