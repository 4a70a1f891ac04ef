"""`tokens create`, `list`, `revoke` and `whoami`."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from downrange_cli.options import Json, duration_option, new_app, with_client
from downrange_cli.output import print_json, print_table, say
from downrange_formats.limits import MAX_VEHICLE
from downrange_formats.times import format_time

if TYPE_CHECKING:
    from downrange.tokens import Identity

app = new_app("Give people and programs tokens of their own.")


class Role(StrEnum):
    READ = "read"
    PUBLISH = "publish"
    OPERATE = "operate"
    ADMIN = "admin"


def to_the_second(time_us: int) -> str:
    return format_time(time_us - time_us % 10**6)


def _vehicles(token: "Identity") -> str:
    return ", ".join(map(str, token["vehicles"] or ())) or "all"


def _described(token: "Identity") -> str:
    own = token["vehicles"]
    reach = f"vehicle{'s' * (len(own) > 1)} {_vehicles(token)}" if own else "all vehicles"
    until = f", until {to_the_second(token['expires'])}" if token["expires"] else ""
    return f"{token['name']} has the role {token['role']} for {reach}{until}."


@app.command()
def create(
    name: str,
    role: Annotated[Role, typer.Option(help="Each role may do all that those before it may.")],
    vehicle: Annotated[
        list[int] | None,
        typer.Option(
            min=0, max=MAX_VEHICLE, metavar="N", help="Only for this vehicle. It may be repeated."
        ),
    ] = None,
    expires: Annotated[int | None, duration_option("It ends after so long, as 90d.")] = None,
    as_json: Json = False,
) -> None:
    """Create a token, and print it this once."""
    created = with_client(
        lambda client: client.tokens.create(
            name, role.value, vehicles=vehicle or None, expires_in=expires
        )
    )
    if as_json:
        print_json(created)
    else:
        say(f"{_described(created)} Copy the token now: it cannot be shown again.")
        print(created["token"])


@app.command("list")
def list_tokens(as_json: Json = False) -> None:
    """List the named tokens."""
    tokens = with_client(lambda client: client.tokens.list())
    if as_json:
        print_json({"tokens": tokens})
        return
    rows = []
    for each in tokens:
        expires = to_the_second(each["expires"]) if each["expires"] else "never"
        expires += " (expired)" * each["expired"]
        created = to_the_second(each["created"]), each["created_by"]
        rows.append([each["name"], each["role"], _vehicles(each), expires, *created])
    print_table(("name", "role", "vehicles", "expires", "created", "by"), rows)


@app.command()
def revoke(name: str, as_json: Json = False) -> None:
    """Revoke a token. Every gateway refuses it within five seconds, and ends its streams."""
    revoked = with_client(lambda client: client.tokens.revoke(name))
    if as_json:
        print_json(revoked)
    else:
        print(f"The token {name} is revoked.")


@app.command()
def whoami(as_json: Json = False) -> None:
    """Tell whose token DOWNRANGE_TOKEN is, and what it may do."""
    own = with_client(lambda client: client.tokens.whoami())
    if as_json:
        print_json(own)
    else:
        print(_described(own))
