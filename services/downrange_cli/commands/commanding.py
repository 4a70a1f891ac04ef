"""`command send`, `history` and `list`."""

import shlex
import sys
from typing import Annotated, Any

import typer

from downrange_cli.options import Begin, End, Json, Vehicle, duration_option, new_app, with_client
from downrange_cli.output import cell, print_json, print_table, say
from downrange_formats.times import format_time

app = new_app("Send commands to an F Prime vehicle, and see what became of them.")


# So that an argument may be a negative number.
@app.command(context_settings={"ignore_unknown_options": True})
def send(
    name: Annotated[str, typer.Argument(help="Its name, or as much of its end as is unique.")],
    vehicle: Vehicle,
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="[ARGUMENT]...", help="Arrays and structs are written in JSON."),
    ] = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Follow it to its outcome. Fail unless it completes.")
    ] = False,
    timeout: Annotated[
        int | None, duration_option("For an answer. Default: 10s, and 30s once it is dispatched.")
    ] = None,
    link: Annotated[
        str | None, typer.Option(metavar="NAME", help="Default: the one that had data last.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check a command against the dictionary, and send it once."""
    # A mistyped option must not go to the vehicle as a text.
    if "--" not in sys.argv and (
        odd := [each for each in arguments or () if each.startswith("--")]
    ):
        raise typer.BadParameter(f"no such option: {odd[0]}. If it is an argument, put -- first")
    found = with_client(
        lambda client: client.commands.send(
            vehicle, name, *arguments or (), wait=wait, timeout=timeout, link=link
        )
    )
    if as_json:
        print_json(found)
    else:
        detail = f" {cell(found['detail'])}" if found["state"] == "failed" else ""
        print(f"{_line(found)}: {_state(found)}.{detail}")
    if wait and found["state"] != "completed":
        if found["state"] == "no_answer":
            say("It may have run all the same. It is not sent again.")
        raise typer.Exit(1)


@app.command()
def history(
    vehicle: Vehicle,
    begin: Begin = None,
    end: End = None,
    limit: Annotated[int | None, typer.Option(min=1, metavar="N", help="Only the latest.")] = None,
    as_json: Json = False,
) -> None:
    """List who sent what and when, and what became of it."""
    found = with_client(lambda c: c.commands.history(vehicle, begin=begin, end=end, limit=limit))
    if as_json:
        print_json({"commands": found})
        return
    rows = (
        [format_time(each["sent"]), each["by"], _line(each), _state(each), _detail(each)]
        for each in found
    )
    print_table(("sent", "by", "command", "state", "detail"), rows)
    if not found:
        say(f"No command to vehicle {vehicle} matches.")


@app.command("list")
def list_commands(
    vehicle: Vehicle,
    text: Annotated[str, typer.Argument(help="Only those with this in their names.")] = "",
    as_json: Json = False,
) -> None:
    """List the dictionary's commands and their arguments."""
    known = with_client(lambda client: client.commands.list(vehicle))
    found = [each for each in known if text.casefold() in each["name"].casefold()]
    if as_json:
        print_json({"commands": found})
        return
    rows = (
        [each["name"], " ".join(map(_parameter, each["parameters"])), each["description"]]
        for each in found
    )
    print_table(("command", "arguments", "description"), rows)


def _parameter(parameter: dict[str, Any]) -> str:
    return f"<{parameter['name']}: {'|'.join(parameter['choices']) or parameter['type']}>"


def _line(command: dict[str, Any]) -> str:
    return cell(shlex.join([command["name"], *command["arguments"]]))


def _detail(command: dict[str, Any]) -> str:
    return "" if command["state"] == "completed" else cell(command["detail"])


def _state(command: dict[str, Any]) -> str:
    return str(command["state"]).replace("_", " ")
