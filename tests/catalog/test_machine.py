"""The downlink's state machine and a transmission's rules, without servers."""

from math import inf

import pytest

from downrange.catalog_messages import Progress, Reception, Start
from downrange.plan_messages import Playback
from downrange_catalog.passes.ledger import Ledger
from downrange_catalog.passes.storage import Pass
from downrange_catalog.sender.machine import (
    HOLD_S,
    TRANSITIONS,
    Action,
    Event,
    IllegalEventError,
    Machine,
    State,
)
from downrange_catalog.sender.order import Catalog, Mark, Product
from downrange_catalog.sender.state import Journal
from downrange_catalog.sender.transmission import ATTEMPTS, Transmission

# A cell has the actions and, after `>`, a new state. `.` does nothing, and `-` is illegal.
COLUMNS = ["UNBUILT", "IDLE", "SENDING", "RESUMED", "IN_PASS", "PAUSED"]
EXPECTED = {
    "BUILD": "BUILD | BUILD | REFUSE_BUSY | ABORT JOIN BUILD | REFUSE_BUSY | BUILD",
    "START": "REFUSE_UNBUILT | POLL START | REFUSE_BUSY | ABORT JOIN END_PAUSE POLL START"
    " | REFUSE_BUSY | END_PAUSE POLL START",
    "STOP": "CANCEL_PASSES | " * 2 + "HALT CANCEL_PASSES | " * 3 + "CANCEL_PASSES",
    "STOP_NOW": "CANCEL_PASSES | " * 2 + "ABORT CANCEL_PASSES | " * 3 + "CANCEL_PASSES",
    "CLEAR": " | ".join(["CANCEL_PASSES ABORT JOIN RESET"] * 6),
    "BUILT": ">IDLE | . | - | - | - | .",
    "UNLOADED": ". | >UNBUILT | >UNBUILT | >UNBUILT | >UNBUILT | >UNBUILT",
    "CATALOG_CHANGED": ". | . | . | . | . | SCHEDULE",
    "FOUND_RUNNING": "- | RESUME | - | - | - | -",
    "FOUND_PAUSED": "- | >PAUSED | - | - | - | -",
    "STARTED": "- | >SENDING | - | - | - | -",
    "RESTARTED": "- | >RESUMED | - | - | - | >RESUMED",
    "PASS_STARTED": "- | >IN_PASS | - | - | - | >IN_PASS",
    "ENDED": "- | - | SCHEDULE >IDLE | SCHEDULE >IDLE | SCHEDULE >IDLE | SCHEDULE >IDLE",
    "QUOTA_FULL": "- | - | SCHEDULE >PAUSED | SCHEDULE >PAUSED | SCHEDULE >PAUSED | -",
    "LOST": "- | - | >IDLE | >IDLE | >IDLE | -",
    "STILL_PAUSED": "- | - | - | - | - | ANNOUNCE_PAUSE CHECK_ROOM",
    "ROOM_FOUND": "- | - | - | - | - | UNPAUSE",
    "PAUSE_CANCELLED": "- | - | - | - | - | END_PAUSE",
    "PASS_DUE": "CLOSE_PASS | POLL START_PASS | . | . | . | .",
    "PASS_SENT": "CLOSE_PASS | CLOSE_PASS | . | . | . | .",
    "PASS_CANCELLED": "CLOSE_PASS | CLOSE_PASS | CLOSE_PASS | CLOSE_PASS | CLOSE_PASS | .",
    "OWN_PASS_UPDATED": "- | - | ALLOW | ALLOW | ALLOW | -",
    "OWN_PASS_FINISHED": "- | - | POLL ALLOW | POLL ALLOW | POLL ALLOW | -",
    "OWN_PASS_CANCELLED": "- | - | HALT ALLOW | HALT ALLOW | HALT ALLOW | -",
}
WAYS_IN = {
    "UNBUILT": [],
    "IDLE": ["BUILT"],
    "SENDING": ["BUILT", "STARTED"],
    "RESUMED": ["BUILT", "RESTARTED"],
    "IN_PASS": ["BUILT", "PASS_STARTED"],
    "PAUSED": ["BUILT", "STARTED", "QUOTA_FULL"],
}
PASS = "pass.play.0"


def journal(name="t", *, ending=None, ledger=None, **options):
    return Journal(
        options=Start(vehicle=1, transmission=name, **options),
        progress=Progress(vehicle=1, transmission=name, ending=ending),
        ledger=ledger,
    )


def a_pass(*, play="play", finished=False, cancelled=None):
    """It sends 1,000 bytes in the ten seconds from 100 s on the wall clock."""
    fields = {"vehicle": 1, "plan": "day", "revision": 1, "play": play, "speed": 1, "activity": 0}
    fields |= {"t": 0, "plan_time": 0, "rate": 800, "bin": 0, "bin_name": "", "volume": 0}
    first = Playback(**fields, bins=[], ahead=[(10, 8_000)], planned={0: 8_000})
    end = {"t": 10, "volume": 8_000, "ahead": [], "reason": "goal"}
    last = first.model_copy(update=end) if finished else first
    return Pass(first=first, last=last, heard_s=100, cancelled=cancelled)


def transmission(*sizes, marks=None, allowance=None, in_doubt=False, **fields):
    """Its products are named `0`, `1` and so on, in downlink order."""
    catalog = Catalog(marks or {}, 1_000)
    catalog.update(Product(0, n, 0, f"{n}", "d", f"{n}", s, f"{n}") for n, s in enumerate(sizes))
    return Transmission(journal(**fields), catalog, allowance, in_doubt=in_doubt)


def subject(event, name="t"):
    if event.name.endswith("STARTED"):
        allowance = a_pass().allowance() if event is Event.PASS_STARTED else None
        return transmission(name=name, allowance=allowance)
    return journal(name)


def machine_in(state, name="t"):
    machine = Machine()
    for event in WAYS_IN[state]:
        machine.step(Event[event], subject(Event[event], name))
    assert machine.state.name == state
    return machine


@pytest.mark.parametrize(("state", "event"), [(s.name, e.name) for s in State for e in Event])
def test_every_event_in_every_state(state, event):
    machine = machine_in(state)
    cell = dict(zip(COLUMNS, EXPECTED[event].split(" | "), strict=True))[state]
    actions, _, after = cell.strip(".-").partition(">")
    if cell == "-":
        with pytest.raises(IllegalEventError, match=f"Event {event} is illegal in state {state}"):
            machine.step(Event[event])
    else:
        given = machine.step(Event[event], subject(Event[event]))
        assert [each.name for each in given] == actions.split()
    assert machine.state.name == (after := after or state)
    assert bool(machine.sending) == (after in ("SENDING", "RESUMED", "IN_PASS"))
    assert bool(machine.paused) == (after == "PAUSED")


def test_every_action_is_used():
    assert {each for _, actions in TRANSITIONS.values() for each in actions} == set(Action)


@pytest.mark.parametrize(
    ("running", "oldest", "stored", "event"),
    [
        ("t", {}, None, "PASS_DUE"),
        ("t", {"finished": True}, journal(PASS), "PASS_DUE"),
        ("t", {}, journal(PASS, ending="complete"), "PASS_SENT"),
        ("t", {"cancelled": "why"}, journal(PASS, ending="stopped"), "PASS_CANCELLED"),
        (PASS, {}, None, "OWN_PASS_UPDATED"),
        (PASS, {"finished": True}, None, "OWN_PASS_FINISHED"),
        (PASS, {"finished": True, "cancelled": "why"}, None, "OWN_PASS_CANCELLED"),
    ],
)
def test_the_event_of_the_oldest_pass(running, oldest, stored, event):
    assert machine_in("IN_PASS", running).pass_event(a_pass(**oldest), stored).name == event


@pytest.mark.parametrize(
    ("before", "ledger", "its_pass", "event"),
    [
        ("CATALOG_CHANGED", None, None, "STILL_PAUSED"),
        ("CATALOG_CHANGED", Ledger(), a_pass(), "STILL_PAUSED"),
        ("CATALOG_CHANGED", Ledger(), a_pass(cancelled="why"), "PAUSE_CANCELLED"),
        ("CATALOG_CHANGED", Ledger(), None, "PAUSE_CANCELLED"),
        ("STOP", None, None, "PAUSE_CANCELLED"),
        ("STOP_NOW", Ledger(), a_pass(), "PAUSE_CANCELLED"),
    ],
)
def test_a_pause_lasts_unless_it_was_stopped_or_its_pass_is_gone(before, ledger, its_pass, event):
    machine = machine_in("SENDING")
    machine.step(Event[before])
    machine.step(Event.QUOTA_FULL, journal(ledger=ledger))
    assert machine.pause_event(machine.paused, its_pass).name == event


@pytest.mark.parametrize(
    ("state", "name", "status", "reason"),
    [
        ("IDLE", "t", "waiting", None),
        ("IN_PASS", PASS, "sending", None),
        ("IN_PASS", "pass.play.9", "waiting", None),
        ("PAUSED", PASS, "paused", None),
        ("PAUSED", "t", "waiting", "The downlink is paused."),
        ("SENDING", "t", "waiting", "The downlink is busy with a `catalog start`."),
        ("RESUMED", "t", "waiting", "The downlink is busy with a `catalog start`."),
    ],
)
def test_the_status_of_an_open_pass(state, name, status, reason):
    in_memory, *rest = machine_in(state, name).pass_status(PASS)
    assert (bool(in_memory), *rest) == (name == PASS, status, reason)


def test_a_hold_freezes_only_its_own_play_and_only_for_a_time():
    machine = machine_in("IN_PASS", PASS)
    machine.hold("other", now_s=102)
    assert machine.sending.allowance.hold == machine.allowance(a_pass()).hold == (inf, inf)
    machine.hold("play", now_s=103)
    for allowance in machine.sending.allowance, machine.allowance(a_pass()):
        assert [allowance.at(t) for t in (101, 108, 103 + HOLD_S)] == [100, 300, 1_000]


def answer(run, product, state="stored", received=0, code=None):
    fields = {"state": state, "received": received, "code": code, "reason": "why"}
    run.answered(product, Reception(vehicle=1, file="", size=0, **fields), now_us=7)


def send(run, size=None):
    product = run.next()
    run.begin(product)
    run.sent(product, product.size if size is None else size)
    return product


def test_products_leave_back_to_back_and_count_once_they_are_stored():
    run = transmission(10, 20)
    first, second = send(run), send(run)
    assert (first.file, second.file, run.next(), run.outcome()) == ("0", "1", None, None)
    answer(run, first)
    saved, keys, stored = run.checkpoint(last=False)
    assert (saved.progress.products, saved.progress.bytes) == (1, 30)
    assert (keys, stored, run.outcome()) == ({"0", "1"}, [first], None)
    answer(run, second)
    assert run.outcome() == "complete"


@pytest.mark.parametrize(
    ("fields", "asks"),
    [({}, False), ({"in_doubt": True}, True), ({"marks": {"0": Mark(sent_bytes=1)}}, True)],
)
def test_a_start_packet_asks_only_when_it_is_unknown_what_arrived(fields, asks):
    run = transmission(10, **fields)
    assert run.begin(run.next()) is asks


def test_an_unanswered_product_is_due_again_on_a_new_link():
    run = transmission(10)
    product = send(run)
    assert run.next() is None
    run.reconnect()
    assert run.next() is product


def test_a_product_is_given_up_only_after_attempts_that_fill_no_hole():
    run = transmission(10)
    for received in [*range(1, 6), *[5] * ATTEMPTS]:
        answer(run, send(run, 0), "incomplete", received)
    assert (run.next(), run.outcome(), run.progress.code) == (None, "refused", "refused")


@pytest.mark.parametrize(
    ("resume", "stopped", "ending", "paused_at"),
    [(False, False, "refused", None), (True, False, "refused", 7), (True, True, "stopped", None)],
)
def test_a_full_quota_pauses_only_what_is_to_resume(resume, stopped, ending, paused_at):
    run = transmission(10, resume=resume)
    product = send(run)
    if stopped:
        run.halt("stopped", now=False)
    answer(run, product, "refused", 10, "quota_exceeded")
    assert run.checkpoint(last=False)[0].paused_at is None
    last = run.checkpoint(last=True)[0]
    assert (run.aborted, last.progress.ending, last.paused_at) == (True, ending, paused_at)


def test_a_pass_is_cut_at_its_volume_and_gets_lost_bytes_back():
    run = transmission(1_500, allowance=a_pass(finished=True).allowance(), ledger=Ledger())
    assert run.progress.total_bytes == 1_000
    run.cancel(product := send(run, 1_000))
    assert (run.next(), run.outcome()) == (None, "max_bytes")
    run.reconnect()
    assert (run.next(), run.cost(product)) == (product, 0)
    run.arrived(product, 400)
    assert (run.progress.bytes, run.journal().ledger.bins) == (400, {0: 400})
