"""fprime-gds, as the tests' oracle and the benchmarks' peer.

Its types are global to a process, so each job runs in a process of its own.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path
from typing import Any

from downrange_formats.fprime.listing import listing_dictionary

ROOT = Path(__file__).parents[1]
REAL_PRODUCTS = Path(os.environ.get("DOWNRANGE_TEST_DATA", ROOT.parent / "shared/data"), "products")


def ask(job: str, *arguments: Any) -> Any:
    command = [sys.executable, "-m", "benchmarks.fprime_peer", job]
    question = json.dumps(arguments, default=str).encode()
    return json.loads(subprocess.check_output(command, input=question, cwd=ROOT).splitlines()[-1])


def as_v4(v3: dict[str, Any]) -> dict[str, Any]:
    """It refuses a v3 dictionary, so this adds what v4 declares, with the widths of v3.5."""
    v4 = listing_dictionary()
    known = {each["qualifiedName"] for each in v3["typeDefinitions"]}
    added = [each for each in v4["typeDefinitions"] if each["qualifiedName"] not in known]
    u32 = {"name": "U32", "kind": "integer", "size": 32, "signed": False}
    for each in added:
        if each["qualifiedName"] == "FwPacketDescriptorType":
            each |= {"type": u32, "underlyingType": u32}
    return v4 | v3 | {"typeDefinitions": v3["typeDefinitions"] + added}


def _gds(module: str, name: str) -> Any:
    return getattr(import_module(f"fprime_gds.common.{module}"), name)


def _load(dictionary: dict[str, Any]) -> Any:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "dictionary.json")
        path.write_text(json.dumps(dictionary))
        return _gds("models.dictionaries", "Dictionaries").load_dictionaries_into_config(str(path))


def _decoder(dictionary: dict[str, Any]) -> Any:
    loaded, decoder = _load(dictionary), _gds("dp.decoder", "DataProductDecoder")
    return lambda product: decoder(loaded, product)


def decode(dictionary: dict[str, Any], products: list[str]) -> list[Any]:
    decoder = _decoder(dictionary)
    return [decoder(each).decode() for each in products]


def time_decoding(dictionary: dict[str, Any], products: list[str], rounds: int) -> dict[str, float]:
    decoder = _decoder(dictionary)
    started = time.process_time()
    records = sum(len(decoder(each).decode()["Records"]) for each in products * rounds)
    return {"seconds": time.process_time() - started, "count": records}


def time_headers(dictionary: dict[str, Any], folder: str) -> dict[str, float]:
    decoder, count = _decoder(dictionary)(folder), 0
    started = time.process_time()
    for entry in os.scandir(folder):
        with open(entry.path, "rb") as file:  # noqa: PTH123
            count += decoder.decode_header(file) is not None
    return {"seconds": time.process_time() - started, "count": count}


def time_packets(
    dictionary: dict[str, Any], packets: list[str], descriptor_bytes: int, rounds: int
) -> dict[str, float]:
    """Of packets of channels and of events."""
    loaded, count = _load(dictionary), 0
    channels = _gds("decoders.ch_decoder", "ChDecoder")(loaded.channel_id)
    events = _gds("decoders.event_decoder", "EventDecoder")(loaded.event_id)
    bodies = [bytes.fromhex(each) for each in packets]
    started = time.process_time()
    for body in bodies * rounds:
        if body[descriptor_bytes - 1] == 1:
            count += len([each.get_val() for each in channels.decode_api(body[descriptor_bytes:])])
        else:
            count += len([e.get_display_text() for e in events.decode_api(body[descriptor_bytes:])])
    return {"seconds": time.process_time() - started, "count": count}


def reassemble(packets: list[str], folder: str) -> dict[str, int]:
    """Writes the files into the folder, and gives its own checksum of each."""
    downlinker = _gds("files.downlinker", "FileDownlinker")(folder)
    for each in packets:
        decoded = _gds("decoders.file_decoder", "FileDecoder")().decode_api(bytes.fromhex(each))
        downlinker.data_callback(decoded[0])
    downlinker.timer.stop()
    checksums = {}
    for path in Path(folder).iterdir():
        checksum = _gds("files.helpers", "CFDPChecksum")()
        checksum.update(path.read_bytes(), 0)
        checksums[path.name] = checksum.value
    return checksums


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.load(sys.stdin)), default=str))
