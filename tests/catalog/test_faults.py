"""Kills, lost packets, spoilt state and limits.

Where a test needs other settings, a sender runs in this process, on its own database. It uses the
stack's broker, and the stack's receiver.
"""

import asyncio
import json
import os
import signal
from contextlib import AsyncExitStack
from dataclasses import replace

import pytest

from downrange import catalog_messages as messages
from downrange_catalog import layout
from downrange_catalog.config import Config
from downrange_catalog.sender import link, transmitter
from downrange_catalog.sender.fleet import Fleet
from downrange_catalog.sender.state import VehicleState
from downrange_catalog.sender.vehicle import Vehicle
from downrange_catalog.settings import CatalogSettings
from downrange_runtime.bus import Bus
from downrange_runtime.database import Database
from downrange_runtime.errors import UnavailableError
from tests.catalog import making
from tests.catalog.conftest import ENDLESS, SLOW, data_bytes, refusal, until
from tests.catalog.making import flipped, noise, product


class Radio(Bus):
    """`spoil` gives the messages that arrive in place of one."""

    def spoil(self, message):
        return [message]

    async def publish(self, exchange, message, **options):
        for each in self.spoil(message):
            await super().publish(exchange, each, **options)


class Sender:
    def __init__(self, stack, database, vehicle, settings):
        self.vehicle, self.events = vehicle, []
        self.radio = Radio(stack.connection("AMQP_URL"))
        settings = CatalogSettings.model_validate(settings)
        self.fleet = Fleet(settings, Config(settings, stack.home), database, self.radio, self._emit)

    async def _emit(self, kind, data):
        self.events.append((kind.removeprefix("catalog."), data.model_dump()))

    async def do(self, method, model=messages.ForVehicle, **fields):
        handle = self.fleet.command(method, changes=method not in (Vehicle.follow, Vehicle.stop))
        return await handle(model(vehicle=self.vehicle, **fields))

    async def start(self, **options):
        return (await self.do(Vehicle.start, messages.Start, **options))["transmission"]

    async def wait(self, started):
        async def ended():
            answer = await self.do(Vehicle.follow, messages.Follow, transmission=started)
            return answer["ending"] and answer

        return await until(ended)

    async def states(self):
        listed = await self.do(Vehicle.list_products, messages.ListProducts)
        return [(each["file"], each["state"]) for each in listed["products"]]


@pytest.fixture
async def new_sender(stack, vehicle):
    async with AsyncExitStack() as closing:
        database = Database(stack.connection("MONGO_URL"), "test-catalog")
        await closing.enter_async_context(database)
        await database.prepare(layout.FORMAT_VERSION, layout.COLLECTIONS)
        await database["vehicles"].delete_many({})

        def make(**settings):
            sender = Sender(stack, database, vehicle, settings)
            closing.push_async_callback(sender.radio.close)
            closing.push_async_callback(sender.fleet.close)
            return sender

        yield make


@pytest.mark.slow
async def test_a_killed_service_goes_on_and_sends_nothing_twice(stack, craft, tap):
    first, last = craft.write("first", priority=0, seconds=0), craft.write("last")
    await craft.begin_endless()
    await craft.catalog.set_priority(craft.id, "last", 3)
    await until(lambda: craft.has_state("first", "sent"))
    os.kill(stack.pids()["catalog"], signal.SIGKILL)
    await craft.event("resumed")
    await asyncio.to_thread(stack.wait_until_well)
    assert await craft.states() == {"first": "sent", "endless": "partial", "last": "pending"}
    assert await craft.send(max_priority=3) == ["endless", "last"]
    assert await craft.stored() == {"first": first, "endless": ENDLESS, "last": last}
    assert data_bytes(await tap()) == len(first + ENDLESS + last)


async def test_only_the_missing_ranges_are_sent_again(craft, new_sender, tap):
    content, sender = craft.write("a", product(noise(5000))), new_sender(packet_bytes=1000)
    lost = {1000, 3000}

    def spoil(message):
        offset = int.from_bytes(message.body[5:9])
        return lost.remove(offset) or [] if message.body[0] == 1 and offset in lost else [message]

    sender.radio.spoil = spoil
    await sender.do(Vehicle.build)
    ended = await sender.wait(await sender.start())
    assert (ended["sent"], ended["bytes"]) == (["a"], len(content) + 2000)
    assert (await craft.event("product_incomplete"))["missing"] == [[1000, 2000], [3000, 4000]]
    assert data_bytes(await tap()) == len(content)
    assert await craft.stored() == {"a": content}


@pytest.mark.parametrize(("spoilt", "sent"), [(1, ["a", "b"]), (99, ["b"])])
async def test_a_product_that_arrives_corrupt_is_tried_again(craft, new_sender, spoilt, sent):
    content, sender, count = craft.write("a"), new_sender(), iter(range(100))
    craft.write("b")

    def spoil(message):
        hit = message.body.endswith(content) and next(count) < spoilt
        return [replace(message, body=flipped(message.body, 30)) if hit else message]

    sender.radio.spoil = spoil
    await sender.do(Vehicle.build)
    ended = await sender.wait(await sender.start())
    assert sorted(ended["sent"]) == list(await craft.stored()) == sent
    if "a" not in sent:
        assert ended["ending"] == "refused"
        assert "CFDP checksum" in ended["reason"]
        assert ("a", "pending") in await sender.states()


async def test_a_lost_answer_is_asked_for_again(craft, new_sender, tap, monkeypatch):
    monkeypatch.setattr(link, "SILENCE_S", 1)
    content, sender = craft.write("a"), new_sender()
    sender.radio.spoil = lambda m: [replace(m, reply_to=None) if m.body[0] == 2 else m]
    await sender.do(Vehicle.build)
    assert (await sender.wait(await sender.start()))["sent"] == ["a"]
    assert data_bytes(await tap()) == len(content)


@pytest.mark.parametrize("command", ["clear", "delete", "stop"])
async def test_a_late_completion_harms_nothing(craft, new_sender, monkeypatch, command):
    monkeypatch.setattr(transmitter, "LAST_ANSWERS_S", 0)
    content, sender, held = craft.write("a"), new_sender(), asyncio.Queue()
    sender.radio.spoil = lambda m: held.put_nowait(m) or []
    await sender.do(Vehicle.build)
    started = await sender.start()
    under_way = [await held.get() for _ in ("START", "DATA", "END")]
    del sender.radio.spoil
    if command == "clear":
        await sender.do(Vehicle.clear)
        await sender.do(Vehicle.build)
    elif command == "stop":
        await sender.do(Vehicle.stop, messages.Stop, now=True)
        await sender.wait(started)
    else:
        await sender.do(Vehicle.delete, messages.ForFile, file="a")
    for packet in under_way:
        await sender.radio.publish("downrange.downlink", packet)
    await craft.event("product_received")
    await sender.wait(started)
    after = {"clear": [("a", "pending")], "stop": [("a", "partial")], "delete": []}
    assert await sender.states() == after[command]
    again = await sender.wait(await sender.start())
    assert again["bytes"] == (len(content) if command == "clear" else 0)
    assert await sender.states() == ([] if command == "delete" else [("a", "sent")])
    assert await craft.stored() == {"a": content}


async def test_a_standby_takes_a_pass_over(craft, new_sender):
    craft.write("endless", ENDLESS), craft.write("next")
    old, new = new_sender(), new_sender()
    await old.do(Vehicle.build)
    started = await old.start(rate=SLOW)
    await new.fleet.adopt()
    await old.fleet.release_lost()
    await new.do(Vehicle.delete, messages.ForFile, file="endless")
    assert (await new.wait(started))["sent"] == ["next"]
    assert await old.states() == [("next", "sent")]


@pytest.mark.parametrize(
    ("collection", "damage"),
    [("marks", {"sent": "?"}), ("vehicles", {"generation": 7, "owner": 7})],
)
async def test_unreadable_state_is_reported_and_clear_recovers(stack, craft, collection, damage):
    craft.write("a")
    await craft.build()
    await craft.send()
    async with Database(stack.connection("MONGO_URL"), "service-catalog") as database:
        ours = {"$or": [{"_id": craft.id}, layout.under(craft.id)]}
        await database[collection].update_many(ours, {"$set": damage})
    for attempt in craft.build, craft.send:
        assert "catalog clear" in str(await refusal(attempt()))
    await craft.event("state_unreadable")
    await craft.catalog.clear(craft.id)
    await craft.build()
    assert await craft.send() == ["a"]


async def test_the_limits_are_settings_with_an_event(new_sender, vehicle, tmp_path):
    folders = [tmp_path / name for name in "abc"]
    for number, folder in enumerate(folders):
        folder.mkdir()
        (folder / "same").write_bytes(product(priority=5 + number))
        (folder / folder.name).write_bytes(product(priority=number))
    directories = [*folders[:2], folders[0], tmp_path / "absent", folders[2]]
    vehicles = {vehicle: {"directories": directories}}
    sender = new_sender(max_directories=3, max_files=3, vehicles=vehicles)
    await sender.do(Vehicle.build)
    assert [file for file, _ in await sender.states()] == ["a", "b", "same"]
    hit = {d["limit"]: d["left_out"] for kind, d in sender.events if kind == "limit_reached"}
    assert hit == {"max_directories": 1, "max_files": 1}
    rejected = (await sender.do(Vehicle.list_rejected, messages.ListRejected))["rejected"]
    for each, cause in zip(rejected, ("No such file", "full", "max_directories"), strict=True):
        assert cause in each["reason"]
    twice = await refusal(sender.do(Vehicle.delete, messages.ForFile, file="same"))
    assert twice.code == "ambiguous"
    await sender.do(Vehicle.delete, messages.ForFile, file="a")
    assert (await sender.wait(await sender.start()))["sent"] == ["b", "same", "same"]


async def test_a_vehicles_dictionary_gives_its_widths(craft, new_sender, tmp_path):
    craft.write("wide", id=2**64 - 1, layout=making.WIDE_FORMAT)
    sender = new_sender(vehicles={craft.id: {"dictionary": tmp_path / "d.json"}})
    assert "d.json: No such file" in str(await refusal(sender.do(Vehicle.build)))
    (tmp_path / "d.json").write_text(json.dumps(making.WIDE))
    await sender.do(Vehicle.build)
    assert await sender.states() == [("wide", "pending")]


async def test_a_catalog_longer_than_a_page(craft):
    names = [f"{number:05}" for number in range(messages.PAGE + 3)]
    for name in names:
        craft.write(name)
    await craft.build()
    assert await craft.order() == names


async def test_a_command_whose_write_fails_changes_nothing_in_memory(
    craft, new_sender, monkeypatch
):
    craft.write("a", priority=1)
    craft.write("b", priority=2)
    sender = new_sender(watch_interval=0)

    async def fails(*command, **fields):
        async def away(*_):
            raise UnavailableError("MongoDB is away.")

        with monkeypatch.context() as patched, pytest.raises(UnavailableError):
            patched.setattr(VehicleState, "save", away)
            await sender.do(*command, **fields)

    await fails(Vehicle.build)
    assert not (await sender.do(Vehicle.status))["built"]
    await sender.do(Vehicle.build)
    await fails(Vehicle.set_priority, messages.SetPriority, file="b", priority=0)
    assert await sender.states() == [("a", "pending"), ("b", "pending")]
    await fails(Vehicle.delete, messages.ForFile, file="a")
    assert (await sender.do(Vehicle.delete, messages.ForFile, file="a"))["file"] == "a"
    assert await sender.states() == [("b", "pending")]
    assert [kind for kind, _ in sender.events].count("product_deleted") == 1
