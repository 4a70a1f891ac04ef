"""`--run`, for every command that takes `--begin` and `--end`. Those are all that it sees."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

import typer

from downrange_formats.errors import FormatError, quote
from downrange_formats.times import parse_duration, parse_time

if TYPE_CHECKING:
    from downrange.run_messages import Run

OfRun = Annotated[
    str | None,
    typer.Option(
        "--run", metavar="NAME", help="This run's span. --begin and --end narrow it, as T+2s."
    ),
]
LookUp = Callable[[int, str], "Run"]
Edges = tuple[int | None, int | None]


class Elapsed(int):
    """Microseconds from a run's zero."""


def parse_moment(text: str) -> int:
    """A time, or a time from a run's zero, as `T+2.5s` or `T-1m`."""
    if text[:2].upper() not in ("T+", "T-"):
        return parse_time(text)
    if text[2:].strip("0") and text[-1].isdigit():
        raise FormatError(f"{quote(text)} needs a unit, as in T+2.5s")
    return Elapsed(int(f"{text[1]}1") * parse_duration(text[2:]))


def placed(zero: int | None, *times: int | None) -> list[int | None]:
    """Each as microseconds since 1970."""
    if zero is None and any(isinstance(each, Elapsed) for each in times):
        raise typer.BadParameter("a time such as T+2s counts from the zero of a run; name one")
    return [(zero or 0) + each if isinstance(each, Elapsed) else each for each in times]


def span_of(run: "Run | None", begin: int | None, end: int | None) -> Edges:
    begin, end = placed(run.zero if run else None, begin, end)
    if begin is not None and end is not None and end < begin:
        raise typer.BadParameter("--end is before --begin")
    return run.narrowed(begin, end) if run else (begin, end)


def format_elapsed(micros: int) -> str:
    return "T{}{}.{:06}".format("-" if micros < 0 else "+", *divmod(abs(micros), 10**6))


def taking_runs(command: Callable[..., None], look_up: LookUp) -> Callable[..., None]:
    """A command that declares `run` or `runs` itself calls `span_of` itself.

    The run is looked up once, so a delete removes the very range that was confirmed.
    """
    signature = inspect.signature(command)
    parameters = list(signature.parameters.values())

    @wraps(command)
    def narrowing(*, run: str | None, begin: int | None, end: int | None, **others: Any) -> None:
        if run is not None and others["vehicle"] is None:
            raise typer.BadParameter("a run belongs to a vehicle; give --vehicle too")
        found = None if run is None else look_up(others["vehicle"], run)
        begin, end = span_of(found, begin, end)
        command(begin=begin, end=end, **others)

    option = inspect.Parameter("run", parameters[-1].kind, default=None, annotation=OfRun)
    parameters.insert(list(signature.parameters).index("end") + 1, option)
    vars(narrowing)["__signature__"] = signature.replace(parameters=parameters)
    narrowing.__annotations__ = command.__annotations__ | {"run": OfRun}
    return narrowing
