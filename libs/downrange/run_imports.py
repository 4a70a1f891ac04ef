"""Importing a file as a run, for the command and for the gateway alike."""

from dataclasses import dataclass, replace
from typing import Any, BinaryIO, Self

from downrange.commands import runs as commands
from downrange.run_messages import OfRun, Run
from downrange_formats.errors import FormatError, quote
from downrange_formats.preview import SampleTally, Table
from downrange_formats.tables import TableFormat, TableOptions
from downrange_formats.times import UNIT_US, format_time, parse_time
from downrange_runtime.commands import Caller
from downrange_runtime.errors import RefusedError
from downrange_runtime.validation import validate

_DAY_US = int(UNIT_US["d"])
# A count below the first is elapsed time, and an epoch within the second of the samples is a zero.
_NEAR_1970_US, _NEAR_SAMPLES_US = 3_650 * _DAY_US, 30 * _DAY_US


@dataclass(frozen=True, slots=True)
class RunImport:
    """An import makes a run that is missing, and never changes one that exists."""

    vehicle: int
    name: str
    given_zero: int | None
    existing: Run | None = None
    absence: str = ""
    """Says that there is no such run, and names the nearest."""

    @classmethod
    async def open(cls, caller: Caller, vehicle: int, name: str, zero: int | None) -> Self:
        wanted = validate(OfRun, {"vehicle": vehicle, "name": name}, "run")
        try:
            run = await caller.call(commands.GET, wanted)
        except RefusedError as error:
            if error.code != "not_found":
                raise
            return cls(vehicle, name, zero, absence=str(error))
        if zero not in (None, run.zero):
            raise RefusedError(
                f"The run {quote(name, 100)} has its zero at {format_time(run.zero)}. Leave out "
                "--zero, or choose another name.",
                code="conflict",
            )
        return cls(vehicle, name, zero, run)

    def table(self, file: BinaryIO, form: TableFormat, options: TableOptions) -> Table:
        """With elapsed times counted from the zero. Dates and Unix times stay what they are."""
        table = Table(file, form, options)
        if options.epoch or not self._is_elapsed(table, options):
            return table
        zero = self.existing.zero if self.existing else self.given_zero
        if zero is None:
            raise RefusedError(
                f"{self.absence} To make it, give --zero TIME: the column "
                f"{quote(table.findings.time['field'])} holds elapsed time, and the file does not "
                "say from when.",
                code="invalid",
            )
        return Table(file, form, replace(options, epoch=format_time(zero)))

    def _is_elapsed(self, table: Table, options: TableOptions) -> bool:
        batches = table.read()
        try:
            while table.samples.beg is None:
                next(batches)
        except (FormatError, StopIteration):
            # The import itself meets the same fault, and reports it.
            return False
        time = table.findings.time
        if not time.get("unit") or time.get("epoch_from") != "default":
            return False
        # Our own column `beg` counts from 1970, unless the user says otherwise.
        is_ours = time["field"].lower() == "beg" and not options.time_unit
        return abs(table.samples.beg) < _NEAR_1970_US and not (is_ours and self.given_zero is None)

    def run_of(self, samples: SampleTally, time: dict[str, Any]) -> tuple[Run, list[str]]:
        """The run and any warnings, once the whole file has been read. `time` is its preview's."""
        if samples.beg is None or samples.last_beg is None or samples.end is None:
            raise RefusedError("The file gave no sample to make a run of.", code="malformed")
        run = self.existing or self._new(samples, time)
        if run.begin <= samples.beg and samples.last_beg < run.end:
            return run, []
        spans = (
            f"The file lasts from {format_time(samples.beg)} to {format_time(samples.last_beg)}, "
            f"and the run {quote(run.name, 100)} from {format_time(run.begin)} to "
            f"{format_time(run.end)}."
        )
        if samples.last_beg < run.begin or samples.beg >= run.end:
            raise RefusedError(f"{spans} Choose another name for a new run.", code="conflict")
        return run, [f"{spans} So some samples lie outside it; `downrange runs set` widens a run."]

    def _new(self, samples: SampleTally, time: dict[str, Any]) -> Run:
        # A stray row must not widen it, because a run is also what `telemetry delete` takes.
        first, last = samples.core()
        end = max(last + 1, samples.end or last) if last == samples.last_beg else last + 1
        zero = self.given_zero
        if zero is None and time.get("unit") and time.get("epoch_from") in ("option", "file"):
            epoch = parse_time(time["epoch"])
            zero = epoch if abs(epoch - first) < _NEAR_SAMPLES_US else None
        span = {"begin": first, "end": end, "zero": first if zero is None else zero}
        return Run(vehicle=self.vehicle, name=self.name, notes="", **span)

    async def keep(self, caller: Caller, run: Run) -> None:
        """Before the samples, so that an import which broke off finds its zero again."""
        if not self.existing:
            await caller.ask(commands.ADD, **run.model_dump())
