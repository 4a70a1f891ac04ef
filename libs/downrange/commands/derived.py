"""Ingest's commands for derived channels."""

from typing import Annotated

from pydantic import BaseModel, Field, field_validator

from downrange.mending_messages import OfVehicle
from downrange.messages import ChannelName
from downrange_formats.limits import INTERNAL, MAX_FORMULA_CHARS
from downrange_runtime.commands import Command

_PATH = "/vehicles/{vehicle}/derived"


class OfDerived(OfVehicle):
    name: ChannelName

    @field_validator("name")
    @classmethod
    def _is_not_reserved(cls, name: str) -> str:
        if name in INTERNAL:
            raise ValueError("names that start with '_' are reserved")
        return name


class SetDerived(OfDerived):
    expression: Annotated[str, Field(max_length=MAX_FORMULA_CHARS)]
    units: Annotated[str, Field(max_length=100)] | None = None
    """Unless given, they stay as they were, or come from the end of the name."""
    description: Annotated[str, Field(max_length=1_000)] | None = None
    by: Annotated[str, Field(max_length=200)] | None = None
    """Who asks. Through a gateway, the token's name counts instead."""


class DerivedChannel(BaseModel):
    name: str
    expression: str
    units: str | None = None
    description: str | None = None
    sources: list[str] = []
    """The stored channels that it is worked out from."""
    set_by: str | None = None
    set_at: int | None = None
    """These two are null for one that the settings define."""
    warnings: list[str] = []
    """Why it has no samples, or may not be what was meant."""


class DerivedChannels(BaseModel):
    derived: list[DerivedChannel]


class DerivedDeleted(BaseModel):
    name: str
    expression: str
    """What it was, so that it can be set again."""


SET = Command(
    "ingest.set_derived",
    SetDerived,
    DerivedChannel,
    "operate",
    "Define a channel by a formula over other channels, for past and live data.",
    route=f"PUT {_PATH}",
)
LIST = Command(
    "ingest.list_derived",
    OfVehicle,
    DerivedChannels,
    "read",
    "List a vehicle's derived channels, with their formulas.",
    route=f"GET {_PATH}",
)
DELETE = Command(
    "ingest.delete_derived",
    OfDerived,
    DerivedDeleted,
    "operate",
    "Delete a derived channel. Its sources stay.",
    route=f"DELETE {_PATH}",
)
