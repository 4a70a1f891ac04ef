"""The state machine of one vehicle's downlink. No I/O, and time is passed in.

`Machine.step` takes an event and returns the actions for the driver, `downlink.py`, to carry out
in order. A command never changes the state by itself, because its actions can fail. The state
changes when the driver reports what has happened.
"""

from dataclasses import replace
from enum import Enum

from downrange.pass_messages import PassState, Paused
from downrange_catalog.passes.allowance import Allowance
from downrange_catalog.passes.storage import Pass, is_of_play
from downrange_catalog.sender.state import Journal
from downrange_catalog.sender.transmission import Transmission

HOLD_S = 20


class State(Enum):
    UNBUILT = "There is no catalog in memory."
    IDLE = "The catalog is built, and nothing is being sent."
    SENDING = "A `catalog start` is running."
    RESUMED = "A `catalog start` is running again, after a restart or a pause."
    IN_PASS = "A pass is running."
    PAUSED = "A transmission waits for room in the store."


Event = Enum(
    "Event",
    "BUILD CLEAR START STOP STOP_NOW BUILT UNLOADED CATALOG_CHANGED FOUND_RUNNING FOUND_PAUSED "
    "STARTED RESTARTED PASS_STARTED ENDED QUOTA_FULL LOST PAUSE_CANCELLED STILL_PAUSED ROOM_FOUND "
    "PASS_DUE PASS_SENT PASS_CANCELLED OWN_PASS_UPDATED OWN_PASS_FINISHED OWN_PASS_CANCELLED",
)
Action = Enum(
    "Action",
    "REFUSE_BUSY REFUSE_UNBUILT BUILD RESET POLL START RESUME START_PASS HALT ABORT JOIN ALLOW "
    "CANCEL_PASSES CLOSE_PASS END_PAUSE ANNOUNCE_PAUSE CHECK_ROOM UNPAUSE SCHEDULE",
)

S, E, A = State, Event, Action
RUNNING = S.SENDING, S.RESUMED, S.IN_PASS
AT_REST = S.UNBUILT, S.IDLE, S.PAUSED

# In these states, this event leads to this state (None for no change) and these actions.
_TABLE: list[tuple[tuple[State, ...], Event, State | None, tuple[Action, ...]]] = [
    # Commands. An operator may not know that a transmission has resumed, so it gives way.
    (AT_REST, E.BUILD, None, (A.BUILD,)),
    ((S.RESUMED,), E.BUILD, None, (A.ABORT, A.JOIN, A.BUILD)),
    ((S.SENDING, S.IN_PASS), E.BUILD, None, (A.REFUSE_BUSY,)),
    ((S.UNBUILT,), E.START, None, (A.REFUSE_UNBUILT,)),
    ((S.IDLE,), E.START, None, (A.POLL, A.START)),
    ((S.PAUSED,), E.START, None, (A.END_PAUSE, A.POLL, A.START)),
    ((S.RESUMED,), E.START, None, (A.ABORT, A.JOIN, A.END_PAUSE, A.POLL, A.START)),
    ((S.SENDING, S.IN_PASS), E.START, None, (A.REFUSE_BUSY,)),
    (RUNNING, E.STOP, None, (A.HALT, A.CANCEL_PASSES)),
    (RUNNING, E.STOP_NOW, None, (A.ABORT, A.CANCEL_PASSES)),
    (AT_REST, E.STOP, None, (A.CANCEL_PASSES,)),
    (AT_REST, E.STOP_NOW, None, (A.CANCEL_PASSES,)),
    ((*State,), E.CLEAR, None, (A.CANCEL_PASSES, A.ABORT, A.JOIN, A.RESET)),
    # The catalog. After a change, the product that is now first may fit the quota.
    ((S.UNBUILT, S.IDLE), E.BUILT, S.IDLE, ()),
    ((S.PAUSED,), E.BUILT, None, ()),
    ((*State,), E.UNLOADED, S.UNBUILT, ()),
    ((S.PAUSED,), E.CATALOG_CHANGED, None, (A.SCHEDULE,)),
    ((S.UNBUILT, S.IDLE, *RUNNING), E.CATALOG_CHANGED, None, ()),
    # What the previous process left in the database.
    ((S.IDLE,), E.FOUND_RUNNING, None, (A.RESUME,)),
    ((S.IDLE,), E.FOUND_PAUSED, S.PAUSED, ()),
    # A transmission. It is LOST if it cannot save its end, as when another replica takes over.
    ((S.IDLE,), E.STARTED, S.SENDING, ()),
    ((S.IDLE, S.PAUSED), E.RESTARTED, S.RESUMED, ()),
    ((S.IDLE, S.PAUSED), E.PASS_STARTED, S.IN_PASS, ()),
    ((*RUNNING, S.PAUSED), E.ENDED, S.IDLE, (A.SCHEDULE,)),
    (RUNNING, E.QUOTA_FULL, S.PAUSED, (A.SCHEDULE,)),
    (RUNNING, E.LOST, S.IDLE, ()),
    # A pause.
    ((S.PAUSED,), E.STILL_PAUSED, None, (A.ANNOUNCE_PAUSE, A.CHECK_ROOM)),
    ((S.PAUSED,), E.ROOM_FOUND, None, (A.UNPAUSE,)),
    ((S.PAUSED,), E.PAUSE_CANCELLED, None, (A.END_PAUSE,)),
    # The oldest open pass, if it is not running.
    ((S.IDLE,), E.PASS_DUE, None, (A.POLL, A.START_PASS)),
    ((S.UNBUILT,), E.PASS_DUE, None, (A.CLOSE_PASS,)),
    ((*RUNNING, S.PAUSED), E.PASS_DUE, None, ()),
    ((S.UNBUILT, S.IDLE), E.PASS_SENT, None, (A.CLOSE_PASS,)),
    ((*RUNNING, S.PAUSED), E.PASS_SENT, None, ()),
    ((S.UNBUILT, S.IDLE, *RUNNING), E.PASS_CANCELLED, None, (A.CLOSE_PASS,)),
    ((S.PAUSED,), E.PASS_CANCELLED, None, ()),
    # The same, if it is running. A last poll catches the products written during the pass.
    (RUNNING, E.OWN_PASS_UPDATED, None, (A.ALLOW,)),
    (RUNNING, E.OWN_PASS_FINISHED, None, (A.POLL, A.ALLOW)),
    (RUNNING, E.OWN_PASS_CANCELLED, None, (A.HALT, A.ALLOW)),
]
TRANSITIONS = {(s, e): (to or s, actions) for states, e, to, actions in _TABLE for s in states}


class IllegalEventError(RuntimeError):
    """A bug in the driver. An operator's mistake is a `RefusedError` instead."""


class Machine:
    def __init__(self) -> None:
        self.state = State.UNBUILT
        self.sending: Transmission | None = None
        self.paused: Journal | None = None
        self.announced: Paused | None = None
        self._stopped = ""
        self._held: tuple[str, float] = "", 0

    def step(
        self, event: Event, subject: Transmission | Journal | None = None
    ) -> tuple[Action, ...]:
        """`subject` is the transmission that starts, or the journal of the one that pauses."""
        if (self.state, event) not in TRANSITIONS:
            raise IllegalEventError(f"Event {event.name} is illegal in state {self.state.name}.")
        state, actions = TRANSITIONS[self.state, event]
        if self.sending and Action.CANCEL_PASSES in actions:
            # If it meets a full quota while it stops, it must not stay paused.
            self._stopped = self.sending.id
        if state is not self.state:
            self.state, subject = state, subject if state in (*RUNNING, S.PAUSED) else None
            self.sending = subject if isinstance(subject, Transmission) else None
            self.paused = subject if isinstance(subject, Journal) else None
        return actions

    def is_running(self, transmission: str) -> bool:
        return self.sending is not None and self.sending.id == transmission

    def pass_event(self, oldest: Pass, journal: Journal | None) -> Event:
        if self.is_running(oldest.transmission):
            if oldest.cancelled:
                return Event.OWN_PASS_CANCELLED
            return Event.OWN_PASS_FINISHED if oldest.last.reason else Event.OWN_PASS_UPDATED
        if oldest.cancelled:
            return Event.PASS_CANCELLED
        return Event.PASS_SENT if journal and journal.progress.ending else Event.PASS_DUE

    def pause_event(self, paused: Journal, its_pass: Pass | None) -> Event:
        is_wanted = not paused.ledger or (its_pass and not its_pass.cancelled)
        is_stopped = paused.progress.transmission == self._stopped
        return Event.STILL_PAUSED if is_wanted and not is_stopped else Event.PAUSE_CANCELLED

    def hold(self, play: str, now_s: float) -> None:
        """Freeze the allowance of a play that is about to stop, so its pass cannot overrun."""
        self._held = play, now_s
        if (sending := self.sending) and sending.allowance and is_of_play(sending.id, play):
            sending.allow(replace(sending.allowance, hold=(now_s, now_s + HOLD_S)))

    def allowance(self, of: Pass) -> Allowance:
        (play, since_s), allowance = self._held, of.allowance()
        is_held = play == of.first.play
        return replace(allowance, hold=(since_s, since_s + HOLD_S)) if is_held else allowance

    def pass_status(self, transmission: str) -> tuple[Journal | None, PassState, str | None]:
        """An open pass's journal if it is in memory, its state, and the reason for that state."""
        if self.sending and self.sending.id == transmission:
            return self.sending.journal(), "sending", None
        if self.paused and self.paused.progress.transmission == transmission:
            return self.paused, "paused", self.paused.progress.reason
        if self.state in (State.SENDING, State.RESUMED):
            return None, "waiting", "The downlink is busy with a `catalog start`."
        return None, "waiting", "The downlink is paused." if self.paused else None
