"""A day's import with only a URL and a token, beside the same import on the bus."""

from argparse import Namespace
from collections.abc import Iterator

from benchmarks.harness import Stack, Workload, day_in_turns, fresh_stack, median, require, row

Figures = dict[str, float]


class _Colleague(Stack):
    """The command with an empty home, and no address but the gateway's."""

    def __init__(self, stack: Stack) -> None:
        super().__init__(stack.home / "colleague")
        names = "DOWNRANGE_HTTP_URL", "DOWNRANGE_TOKEN"
        self._variables |= {name: stack.variables[name] for name in names}


def _measure(day: Workload, over_http: bool) -> Figures:
    with fresh_stack() as stack:
        importer = _Colleague(stack) if over_http else stack
        before = stack.cpu_s()["gateway"]
        run = importer.run(*day.import_arguments)
        gateway_s = stack.cpu_s()["gateway"] - before
        channels = stack.run("telemetry", "channels", "--vehicle", 1).answer["channels"]
        require({each["samples"] for each in channels} == {day.packets}, "samples a channel")
        require(run.answer["stored"] == day.packets * len(channels), "samples stored")
        return {
            "import_s": run.seconds,
            "gateway_s": gateway_s,
            "gateway_mb": stack.peak_mb("gateway"),
        }


def importing(arguments: Namespace) -> Iterator[list[str]]:
    bus, http = day_in_turns(arguments.runs, _measure)
    for label, key, goal in (
        ("Import a day over HTTP, s", "import_s", 1.2),
        ("  the gateway's CPU, s", "gateway_s", None),
        ("  the gateway's peak, MiB", "gateway_mb", None),
    ):
        yield row(label, median(http, key), median(bus, key), "on the bus", ratio_at_most=goal)


PARTS = {"import-http": importing}
