"""The derived channels of the settings, which the archive keeps in columns of their own."""

from collections.abc import AsyncIterator, Sequence
from dataclasses import replace

from downrange_telemetry.archive.settings import Derived
from downrange_telemetry.derived.formulas import Formula
from downrange_telemetry.derived.reading import derive
from downrange_telemetry.samples import Samples
from downrange_telemetry.windows import Windows


async def with_derived(
    windows: Windows, derived: Sequence[Derived], begin: int, end: int, descending: bool = False
) -> AsyncIterator[Samples]:
    """Windows of the sample store, with those columns beside their sources."""
    formulas = [replace(Formula.of_settings(each), name=each.column) for each in derived]
    async for _, samples in windows.read(begin, end, descending):
        if made := await derive(windows.database, windows.vehicle, formulas, samples):
            samples = Samples.join([samples, made])
        yield samples
        # Or this window would stay in memory while the next is read.
        del samples, made
