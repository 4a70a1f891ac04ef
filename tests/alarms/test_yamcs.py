"""What Yamcs answered after each of 59 packets and each action, and where we differ on purpose."""

import json

import numpy as np
import pytest

from downrange_alarms.rules.board import Board
from downrange_formats.monitoring import LEVELS
from downrange_formats.xtce import DecodeOptions, Decoder, PacketReport
from downrange_telemetry.alarms.book import Book
from downrange_telemetry.alarms.judging import Judge, View
from tests.ingest.store import samples_of

# By packet, or by the packet before an action.
OURS = {
    # NaN is never in limits.
    9: {"level": "severe", "active": True},
    10: {"active": True},
    # `inside` is honoured. Its 0 violates from the first packet on.
    19: {"level": "warning", "worst": "warning", "active": True, "acknowledged": False},
    20: {"level": "normal", "active": False},
    # `minConformance` is honoured.
    29: {"active": True},
    # A worse level undoes the acknowledgement, so the alarm stays open.
    49: {"acknowledged": False},
    50: {"acknowledged": False},
    51: {"worst": "critical", "active": False, "acknowledged": False, "shelved": False},
    52: {"worst": "critical"},
    # And the shelving.
    54: {"shelved": False},
    # An alarm that violates again is active again, and acknowledging does not close it.
    56: {"active": True},
    (56, "acknowledge"): {"worst": "critical", "active": True, "acknowledged": True},
    57: {"worst": "critical", "acknowledged": True},
    (57, "shelve1s"): {"worst": "critical", "acknowledged": True},
    (57, "sleep"): {"worst": "critical", "acknowledged": True},
}
NO_ALARM = {"worst": None, "active": False, "acknowledged": False, "shelved": False}


def theirs(step):
    found = dict(NO_ALARM)
    if (alarm := step["alarm"]) and not alarm["pending"]:
        found = {"worst": alarm["severity"].lower(), "active": not alarm["processOK"]}
        found |= {key: alarm[key] for key in ("acknowledged", "shelved")}
    if "packet" in step:
        level = step["result"] and step["result"].lower().replace("in_limits", "normal")
        found |= {"level": level, "valid": step["status"] != "INVALID"}
    return found


def test_we_agree_with_yamcs_except_in_its_faults(real_packets):
    if not (folder := real_packets.parent / "alarms").is_dir():
        pytest.skip("the test data has no folder `alarms`")
    options = DecodeOptions(time="TIME:s", epoch="1970-01-01")
    decoder = Decoder((folder / "alarms.xml").read_bytes(), options)
    [frame] = decoder.decode((folder / "alarms.ccsds").read_bytes(), PacketReport())
    assert not decoder.limits.warnings
    judge, board, rows = Judge(Book.of(decoder.limits)), Board(), frame.to_pylist()
    for step in json.loads((folder / "yamcs.expected.json").read_text()):
        name, found = step["parameter"], {}
        alarm = board.live.get(("limit", name))
        if "packet" in step:
            key = packet = step["packet"]
            beg = rows[packet].pop("beg")
            samples = samples_of({n: [(beg, beg + 10**6, v)] for n, v in rows[packet].items()})
            board.follow(samples, verdicts := judge(samples))
            [place] = np.flatnonzero(samples.among({name}))
            found["level"] = (*LEVELS, None)[verdicts.level[place]]
            found["valid"] = View(samples).is_valid(judge.book.get(name), place)
        else:
            key = packet, step["action"]
            act(board, alarm, step["action"])
        found |= NO_ALARM
        if alarm := board.live.get(("limit", name)):
            found |= {"worst": LEVELS[alarm.level], "active": alarm.active}
            found["acknowledged"] = alarm.acknowledged_at is not None
            found["shelved"] = alarm.shelved_until is not None
        assert found == theirs(step) | OURS.get(key, {}), step


def act(board, alarm, action):
    if action == "clear":
        # We have no such command. This leaves the same state.
        board.forget(alarm.channel)
    if action in ("acknowledge", "clear") and alarm.open:
        board.acknowledge(alarm, "someone", None, None)
    elif action.startswith("shelve"):
        board.shelve(alarm, 10**6, "someone", None)
    elif action in ("unshelve", "sleep"):
        board.unshelve(alarm)
