"""`limits set`, `list` and `clear`, those for links, and `telemetry latest`."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

import typer

from downrange_cli.options import Json, Vehicle, duration_option, new_app, with_client
from downrange_cli.output import cell, print_json, print_table, say
from downrange_formats.errors import quote
from downrange_formats.limits import MAX_PERSISTENCE
from downrange_formats.times import format_time

if TYPE_CHECKING:
    from downrange.alarm_messages import AllLimits, Limits

app = new_app("Set and list the limits that raise alarms.")
latest_app = new_app()

Level = Literal["watch", "warning", "distress", "critical", "severe"]
Channels = Annotated[list[str] | None, typer.Argument(metavar="[CHANNEL]...", help="Default: all.")]


def _range_option(level: str) -> object:
    return typer.Option(metavar="LOW:HIGH", help=f"The values that do not raise `{level}`.")


def _count_option(summary: str) -> object:
    return typer.Option(min=1, max=MAX_PERSISTENCE, metavar="N", help=summary)


def _bounds(level: str, text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(each) if each.strip() else None for each in text.split(":"))
    except ValueError:
        low = high = None
    given = [each for each in (low, high) if each is not None]
    if not given or not all(map(math.isfinite, given)):
        cause = f"{quote(text)} is not LOW:HIGH, as 20:30, or one of them, as :35 or 20:"
    elif given != sorted(given):
        cause = f"the low bound of {quote(text)} is above its high one"
    else:
        return low, high
    raise typer.BadParameter(cause, param_hint=f"--{level}")


def _state(text: str) -> tuple[str, str]:
    state, _, level = text.rpartition("=")
    if not state or level not in get_args(Level):
        cause = f"{quote(text)} is not VALUE=LEVEL, with one of {', '.join(get_args(Level))}"
        raise typer.BadParameter(cause, param_hint="--state")
    return state, level


def _seconds(duration_us: int) -> str:
    return f"{duration_us / 1e6:,.6f}".rstrip("0").rstrip(".") + " s"


def _in_words(limits: "Limits") -> str:
    said = list(limits["rules"])
    if limits["persistence"] > 1:
        said.append(f"after {limits['persistence']:,} in a row")
    if limits["recovery"] > 1:
        said.append(f"until {limits['recovery']:,} good in a row")
    after = f" after {_seconds(limits['stale_after'])}" if limits["stale_after"] else ""
    if limits["stale"] or after:
        said.append(f"{limits['stale']} if stale{after}" if limits["stale"] else f"stale{after}")
    return "; ".join(said)


def _print_limits(found: "AllLimits") -> None:
    rows = [[e["channel"], e["set_by"] or "(definition)", _in_words(e)] for e in found["limits"]]
    for each in found["links"]:
        words = f"{each['level']} if down" + f" for {_seconds(each['after'])}" * bool(each["after"])
        rows.append([f"link {each['link']}", each["set_by"], words])
    if rows:
        print_table(("channel", "set by", "limits"), rows)
    else:
        print("No limits.")


def _report(answer: Mapping[str, Any], done: str, as_json: bool) -> None:
    for each in answer["warnings"]:
        say(f"Warning: {each}")
    if as_json:
        print_json(answer)
    else:
        print(done)


@app.command("set")
def set_limits(
    channel: str,
    vehicle: Vehicle,
    watch: Annotated[str | None, _range_option("watch")] = None,
    warning: Annotated[str | None, _range_option("warning")] = None,
    distress: Annotated[str | None, _range_option("distress")] = None,
    critical: Annotated[str | None, _range_option("critical")] = None,
    severe: Annotated[str | None, _range_option("severe")] = None,
    state: Annotated[
        list[str] | None,
        typer.Option(metavar="VALUE=LEVEL", help="As SAFE=critical. It may be repeated."),
    ] = None,
    persistence: Annotated[int | None, _count_option("Violations in a row that raise it.")] = None,
    recovery: Annotated[int | None, _count_option("Good values in a row that end it.")] = None,
    stale: Annotated[Level | None, typer.Option(help="Raise this while it is stale.")] = None,
    stale_after: Annotated[
        int | None, duration_option("It is stale after so long. Default: three periods.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Give a channel limits, in place of those that were set before.

    Ranges and states outrank the definition's. As --warning 20:30 --critical :35.
    """
    texts = zip(get_args(Level), (watch, warning, distress, critical, severe), strict=True)
    said: dict[str, Any] = {
        level: _bounds(level, text) for level, text in texts if text is not None
    }
    said |= {"states": dict(map(_state, state or ())), "persistence": persistence}
    said |= {"recovery": recovery, "stale": stale, "stale_after": stale_after}
    if not any(said.values()):
        raise typer.BadParameter("give a range, as --warning 20:30, or --state or --stale")
    answer = with_client(lambda client: client.limits.set(vehicle, channel, **said))
    _report(answer, f"The limits of {cell(channel)} hold from its next sample on.", as_json)


@app.command("list")
def list_limits(vehicle: Vehicle, channels: Channels = None, as_json: Json = False) -> None:
    """List the limits that hold, and who set them."""
    found = with_client(lambda client: client.limits.list(vehicle, *channels or ()))
    if as_json:
        print_json(found)
    else:
        _print_limits(found)
        for each in found["warnings"]:
            say(f"Warning: {each}")


@app.command()
def clear(channel: str, vehicle: Vehicle, as_json: Json = False) -> None:
    """Remove the limits that were set on a channel. The definition's then hold again."""
    answer = with_client(lambda client: client.limits.clear(vehicle, channel))
    _report(answer, f"{cell(channel)} has only the definition's limits, if any.", as_json)


@app.command("set-link")
def set_link(
    name: str,
    vehicle: Vehicle,
    level: Annotated[Level, typer.Option(help="The alarm's level.")] = "warning",
    after: Annotated[int | None, duration_option("Only once it has been down so long.")] = None,
    as_json: Json = False,
) -> None:
    """Raise an alarm while a link is down."""
    answer = with_client(lambda c: c.limits.set_link(vehicle, name, level=level, after=after or 0))
    _report(answer, f"The link {cell(name)} raises an alarm while it is down.", as_json)


@app.command("clear-link")
def clear_link(name: str, vehicle: Vehicle, as_json: Json = False) -> None:
    """Raise no more alarms for a link."""
    answer = with_client(lambda client: client.limits.clear_link(vehicle, name))
    _report(answer, f"The link {cell(name)} raises no alarm.", as_json)


@latest_app.command()
def latest(vehicle: Vehicle, channels: Channels = None, as_json: Json = False) -> None:
    """Print the current values, with their levels."""
    from downrange.wire import plain

    found = with_client(lambda client: client.latest(vehicle, *channels or ()))
    if as_json:
        print_json(
            {"channels": [e | {"val": plain(e["val"])} if "type" in e else e for e in found]}
        )
        return
    rows = (
        [
            each["name"],
            each["val"],
            each["units"],
            each["level"],
            format_time(each["beg"]),
            ", ".join(["stale"] * each["stale"] + ["invalid"] * (not each["valid"])),
        ]
        for each in found
    )
    print_table(("channel", "value", "units", "level", "time", "state"), rows)
    if not found:
        say(f"Vehicle {vehicle} has no data. `downrange vehicles list` shows those that have.")
