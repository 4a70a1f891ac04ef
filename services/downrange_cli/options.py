"""The options that several commands share."""

import inspect
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

import typer
from typer.core import TyperArgument, TyperGroup

from downrange_cli.spans import parse_moment, taking_runs
from downrange_formats.errors import FormatError
from downrange_formats.limits import MAX_VEHICLE
from downrange_formats.times import parse_duration, parse_time

if TYPE_CHECKING:
    from downrange import Client
    from downrange.run_messages import Run

T = TypeVar("T")


class _Group(TyperGroup):
    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if command := super().get_command(ctx, cmd_name):
            # The list of commands would cut it off at the end of the line.
            sentence = " ".join((command.help or "").split()).partition(". ")[0]
            command.short_help = sentence.removesuffix(".") + "."
            for each in command.params:
                if isinstance(each, TyperArgument):
                    # Typer adds the brackets and the dots itself.
                    each.metavar = (each.metavar or each.name or "").strip("[].").upper()
                    # It would call a size `<int>`, though 5MB is one.
                    vars(each)["display_type_rich"] = lambda **_: ""
            if not isinstance(command, TyperGroup):
                vars(command)["parse_args"] = partial(_parse_and_warn, command)
        return command


def _parse_and_warn(command: Any, ctx: Any, args: list[str]) -> Any:
    """A repeat is not refused, because scripts override an option by giving it again."""
    *_, given = command.make_parser(ctx).parse_args(list(args))
    for option, count in Counter(given).items():
        if count > 1 and not (option.multiple or option.is_flag):
            name = max(option.opts, key=len)
            warning = f"{name} takes one value and was given {count} times. Only the last counts."
            typer.echo(f"Warning: {warning}", err=True)
    return type(command).parse_args(command, ctx, args)


class _App(typer.Typer):
    def command(self, *arguments: Any, **options: Any) -> Any:
        register = super().command(*arguments, **options)

        def declare(command: Callable[..., None]) -> Callable[..., None]:
            names = inspect.signature(command).parameters.keys()
            lacks_run = {"begin", "end"} <= names and not {"run", "runs"} & names
            register(taking_runs(command, look_up_run) if lacks_run else command)
            return command

        return declare


def new_app(summary: str | None = None) -> typer.Typer:
    return _App(
        cls=_Group,
        help=summary,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def usage(parse: Callable[[str], T]) -> Callable[[str], T]:
    """A parser whose refusal is a usage error."""

    def parser(text: str) -> T:
        try:
            return parse(text)
        except FormatError as error:
            raise typer.BadParameter(str(error)) from None

    return parser


def time_option(summary: str) -> object:
    return typer.Option(parser=usage(parse_time), metavar="TIME", help=summary)


def moment_option(summary: str) -> object:
    """A time that may also count from a run's zero. `spans.placed` tells which time it is."""
    return typer.Option(parser=usage(parse_moment), metavar="TIME", help=summary)


def duration_option(summary: str, *names: str) -> object:
    return typer.Option(*names, parser=usage(parse_duration), metavar="DURATION", help=summary)


def _picture(path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg"):
        raise typer.BadParameter("the file must end in .png, .svg, .pdf or .jpg")
    return path


Plot = Annotated[
    Path | None,
    typer.Option(metavar="FILE", callback=_picture, help="Draw it, as .png, .svg or .pdf."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Vehicle = Annotated[
    int, typer.Option(min=0, max=MAX_VEHICLE, metavar="N", help="The vehicle's id.")
]
MaybeVehicle = Annotated[
    int | None, typer.Option(min=0, max=MAX_VEHICLE, metavar="N", help="The vehicle's id.")
]
Times = Annotated[
    Literal["us", "utc", "elapsed"],
    typer.Option(help="Microseconds since 1970, ISO 8601 in UTC, or seconds from a run's zero."),
]
AnyVehicle = Annotated[
    int | None, typer.Option(min=0, max=MAX_VEHICLE, metavar="N", help="Only this vehicle's.")
]
Begin = Annotated[int | None, moment_option("From this time: ISO 8601, or µs since 1970.")]
End = Annotated[int | None, moment_option("Up to, and not including, this time.")]
Config = Annotated[
    Path | None, typer.Option(metavar="FILE", help="YAML settings. Default: DOWNRANGE_CONFIG.")
]


def with_client(work: Callable[["Client"], Awaitable[T]]) -> T:
    import asyncio

    from downrange import Client

    async def connected() -> T:
        async with Client() as client:
            return await work(client)

    return asyncio.run(connected())


def look_up_run(vehicle: int, name: str) -> "Run":
    return with_client(lambda client: client.runs.get(vehicle, name))


def on_this_machine(command: str) -> None:
    """For a command that no gateway can carry out. It says so to whoever has only a gateway."""
    from downrange_cli.remote.machine import refuse_if_remote

    refuse_if_remote(command)
