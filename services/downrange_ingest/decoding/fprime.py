"""From the values that an F Prime dictionary found in packets to samples."""

from typing import Any

import numpy as np

from downrange_formats.fprime.decoder import LOG, FprimeDecoder, FprimeDecoding
from downrange_ingest.decoding.checks import check_count
from downrange_ingest.decoding.frames import checked_hint
from downrange_telemetry import values
from downrange_telemetry.samples import NO_END, Samples


def decode_readings(
    decoder: FprimeDecoder, decoding: FprimeDecoding
) -> tuple[Samples, dict[str, bytes]]:
    """As `decode_frames` gives for `decoder.frames`, without a table for each channel."""
    readings, meanings = decoding.readings, decoder.meanings
    check_count(len(readings.numbers))
    numbers, beg = np.array(readings.numbers, np.int64), np.array(readings.times, np.int64)
    present, chn = np.unique(numbers, return_inverse=True)
    described = {meanings.names[n]: meanings.descriptions[n] for n in present.tolist()}
    # An event is an instant.
    end = np.where(numbers == LOG, beg, NO_END)
    pool: list[Any] = []
    samples = Samples(list(described), chn, beg, end, *values.pack(readings.values, pool), pool)
    return samples, {name: checked_hint(said) for name, said in described.items() if said}
