"""The keyring and the audit log's rules, with no server."""

import asyncio

import pytest

from downrange import UnavailableError
from downrange_gateway.people import journal
from downrange_gateway.people.journal import Deed, Journal
from downrange_gateway.people.keyring import TRUSTED_S, Keyring, UnauthorizedError
from downrange_gateway.people.tokens import digest
from downrange_gateway.rights import Bearer

TOKEN, ROOT = "drt_" + "a" * 64, Bearer("DOWNRANGE_TOKEN", "admin")


class Table:
    """The stored tokens, and a clock."""

    def __init__(self, **changes):
        self.now_s, self.reads, self.is_away = 100.0, 0, False
        token = {"_id": digest(TOKEN), "name": "ann", "role": "read", "live": True}
        self.rows = [token | {"vehicles": [7], "expires": None} | changes]
        self.keyring = Keyring({"root": ROOT}, self.read, lambda: self.now_s)

    async def read(self):
        self.reads += 1
        if self.is_away:
            raise UnavailableError("MongoDB at db.internal does not answer")
        return [dict(each) for each in self.rows]


async def test_a_known_token_costs_no_reading():
    table = Table()
    for _ in range(100):
        assert await table.keyring.admit(TOKEN) == Bearer("ann", "read", frozenset([7]))
    assert table.reads == 1


async def test_a_flood_of_unknown_tokens_shares_one_reading():
    table = Table()
    tokens = [f"drt_{n:064x}" for n in range(500)] + ["", "wrong"]
    found = await asyncio.gather(*map(table.keyring.admit, tokens), return_exceptions=True)
    assert {type(each) for each in found} == {UnauthorizedError}
    assert table.reads == 1


@pytest.mark.parametrize(
    ("changes", "state"), [({"live": False}, "revoked"), ({"expires": 1}, "expired")]
)
async def test_a_token_that_has_ended_is_told_why(changes, state):
    with pytest.raises(UnauthorizedError, match=f"ann is {state}"):
        await Table(**changes).keyring.admit(TOKEN)


async def test_without_the_database_only_the_variables_tokens_last():
    table = Table()
    await table.keyring.admit(TOKEN)
    table.is_away, table.now_s = True, table.now_s + TRUSTED_S
    assert table.keyring.check(TOKEN).name == "ann"
    table.now_s += 0.1
    with pytest.raises(UnavailableError):
        table.keyring.check(TOKEN)
    with pytest.raises(UnavailableError) as caught:
        await table.keyring.admit(TOKEN)
    assert "db.internal" not in str(caught.value)
    assert await table.keyring.admit("root") == ROOT
    table.is_away, table.now_s = False, table.now_s + 1
    assert (await table.keyring.admit(TOKEN)).name == "ann"


def deed(shelf, action="PUT /a", **more):
    name, outcome = (
        None if shelf == "unknown" else "ann",
        "done" if shelf in ("publish", "operate") else "refused",
    )
    return Deed(shelf, name, "10.0.0.1", action, outcome, 200, **more)


def test_equal_requests_share_an_entry_for_a_minute_unless_they_are_an_operators():
    log = Journal()
    for time_us in 1, 2, journal.WINDOW_US:
        log.add(deed("publish"), time_us)
        log.add(deed("operate"), time_us)
    found = [(each["shelf"], each["count"], each["last"]) for each in log.waiting()]
    later = journal.WINDOW_US
    assert found == [
        *(("operate", 1, t) for t in (1, 2, later)),
        ("publish", 2, 2),
        ("publish", 1, later),
    ]


def test_a_flood_of_refusals_is_counted_in_few_entries():
    log = Journal()
    for n in range(1_000):
        log.add(deed("unknown", f"GET /{n}"), n)
    log.add(deed("refused"), 1_000)
    named, *flood = log.waiting()
    assert (named["name"], named["action"]) == ("ann", "PUT /a")
    assert len(flood) == journal.MOST_REFUSALS + 1
    assert sum(each["count"] for each in flood) == 1_000


def test_an_entry_that_counts_on_during_its_write_is_written_again():
    log = Journal()
    log.add(deed("publish"), 1)
    writing = log.waiting()
    log.add(deed("publish"), 2)
    log.mark_written(writing)
    assert [(each["_id"], each["count"]) for each in log.waiting()] == [(writing[0]["_id"], 2)]
    log.mark_written(log.waiting())
    assert len(log) == 0


def test_a_full_shelf_leaves_room_on_the_others(monkeypatch):
    monkeypatch.setattr(journal, "MOST_WAITING", 2)
    log = Journal()
    assert [log.add(deed("publish", f"PUT /{n}"), n) for n in range(3)] == [True, True, False]
    assert log.add(deed("operate"), 3)


def test_an_entry_is_short_and_holds_no_secret():
    details = {"uri": "s3://me:hunter22@host/a", "xtce": bytes(5_000), "note": "x" * 290 + TOKEN}
    log = Journal()
    log.add(deed("operate", f"GET /{TOKEN}/\udc80", details=details | {"all": [{}] * 99}), 1)
    [entry] = log.waiting()
    assert entry["action"] == "GET /[hidden]/\\udc80"
    assert "hunter22" not in entry["details"]
    assert "drt_" not in entry["details"]
    assert '"5,000 bytes"' in entry["details"]
    assert '"99 items"' in entry["details"]
