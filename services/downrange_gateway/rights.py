"""Who is asking, and the right that each route needs.

A route states its right with `needs`, below the router's decorator. One that states none answers
nobody. A command's route takes its role from the command's declaration.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar, get_args

from fastapi import Depends, Request
from starlette.types import Scope

from downrange.store_paths import is_within
from downrange_runtime.commands import Role
from downrange_runtime.errors import DownrangeError, RefusedError

F = TypeVar("F", bound=Callable[..., Any])
_RANKS = {role: rank for rank, role in enumerate(get_args(Role))}


class ForbiddenError(RefusedError):
    """The token is good, but not for this. The status is 403."""

    code = "forbidden"


@dataclass(frozen=True, slots=True)
class Bearer:
    """Whoever holds a token."""

    name: str
    role: Role
    vehicles: frozenset[int] | None = None
    """None is all of them, and also what belongs to no vehicle."""
    expires: int | None = None

    @property
    def is_limited(self) -> bool:
        return self.vehicles is not None

    def may(self, role: Role) -> bool:
        return _RANKS[self.role] >= _RANKS[role]

    def sees(self, vehicle: object) -> bool:
        """Takes any value, because anyone on the broker may have written it."""
        is_number = isinstance(vehicle, int) and not isinstance(vehicle, bool)
        return self.vehicles is None or (is_number and vehicle in self.vehicles)

    def sees_event(self, event: Mapping[str, Any]) -> bool:
        """A limited token sees only the events whose `data.vehicle` is one of its own."""
        data = event.get("data")
        return self.sees(data.get("vehicle") if isinstance(data, dict) else None)

    def sees_path(self, path: str) -> bool:
        """A clean path of the store. A vehicle's files are those in `/vehicles/N`."""
        return self.vehicles is None or any(
            is_within(path, f"/vehicles/{each}") for each in self.vehicles
        )

    def require(self, role: Role, to: str = "This") -> None:
        """`to` names the deed, as in `Replacing samples`."""
        if not self.may(role):
            raise ForbiddenError(
                f"{to} needs the role {role}, and the token {self.name} has the role {self.role}.",
                code="read_only" if self.role == "read" else None,
            )

    def require_vehicle(self, vehicle: int | None) -> None:
        """None stands for what concerns all vehicles, or none."""
        if not self.sees(vehicle):
            raise self.out_of_reach()

    def require_path(self, path: str) -> None:
        if not self.sees_path(path):
            raise self.out_of_reach()

    def out_of_reach(self) -> ForbiddenError:
        """It reads the same whatever was asked for, and so does not tell what exists."""
        own = sorted(self.vehicles or ())
        listed = f"vehicle{'s' * (len(own) > 1)} {', '.join(map(str, own))}"
        return ForbiddenError(f"The token {self.name} is only for {listed}.")


@dataclass(frozen=True, slots=True)
class Right:
    role: Role
    filters: bool = False

    def check(self, bearer: Bearer, vehicle_in_path: str | None) -> None:
        bearer.require(self.role)
        if bearer.vehicles is None or (self.filters and vehicle_in_path is None):
            return
        if vehicle_in_path not in [str(each) for each in bearer.vehicles]:
            raise bearer.out_of_reach()


def needs(role: Role, *, filters: bool = False) -> Callable[[F], F]:
    """Declare the least role that may call a route.

    A token that is limited to some vehicles passes if the path's `{vehicle}` is one of them. A
    route with no such parameter refuses that token, unless it `filters`: then it takes `Who`, and
    itself keeps to what the bearer sees.
    """

    def declare(endpoint: F) -> F:
        endpoint.right = Right(role, filters)  # type: ignore[attr-defined]
        return endpoint

    return declare


def right_of(route: object) -> Right | None:
    return getattr(getattr(route, "endpoint", None), "right", None)


def authorize(scope: Scope) -> None:
    """For a request whose route has been found."""
    if not (right := right_of(scope["route"])):
        raise DownrangeError("This route declares no right, so nobody may call it.")
    right.check(scope["state"]["bearer"], scope["path_params"].get("vehicle"))


def remark(request: Request, /, **details: object) -> None:
    """Add to the request's entry in the audit log what its path does not tell.

    With a detail named `replace`, the entry is kept among those of the role `operate`.
    """
    request.scope["state"].setdefault("remarks", {}).update(details)


async def _bearer(request: Request) -> Bearer:
    bearer: Bearer = request.state.bearer
    return bearer


Who = Annotated[Bearer, Depends(_bearer)]
