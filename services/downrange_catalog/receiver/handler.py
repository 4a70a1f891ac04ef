"""A batch of file packets: assemble, check, store, announce, save, and only then answer.

Nothing is kept in memory from one batch to the next, so any replica can take the next one.
"""

import asyncio
import re
from collections.abc import Callable
from contextlib import ExitStack
from typing import TypeAlias

from downrange.catalog_messages import (
    IN_ORDER_HEADER,
    TRANSFER_HEADER,
    ForVehicle,
    PartialFiles,
    Reception,
)
from downrange_catalog.config import Config
from downrange_catalog.receiver.assembly import Assembly, Stream
from downrange_catalog.receiver.checking import Spool
from downrange_catalog.receiver.storage import Transfers
from downrange_catalog.receiver.storing import Arrival, Storer, store_path
from downrange_catalog.sender.reporting import Emit
from downrange_formats.errors import FormatError, quote
from downrange_formats.fprime.packets import End, Packet, Start, read_packet
from downrange_formats.fprime.products import STANDARD, ProductLayout, standard_name
from downrange_formats.limits import MAX_VEHICLE
from downrange_formats.times import now_us
from downrange_runtime.consumer import Outcome, as_refusal
from downrange_runtime.errors import RefusedError
from downrange_runtime.logs import get_logger
from downrange_runtime.tasks import run_together
from downrange_runtime.topology import Message

Report: TypeAlias = Callable[[], Reception | None]

_TRANSFER = re.compile(r"[A-Za-z0-9_.:-]{1,200}")
_STANDARD_NAME = re.compile(r"Dp(_[0-9]{8,20}){3}\.fdp")
_VEHICLE = re.compile(r"[0-9]{1,10}")

log = get_logger(__name__)


class Receiver:
    def __init__(self, transfers: Transfers, storer: Storer, config: Config, emit: Emit) -> None:
        self.transfers, self.storer, self.config, self.emit = transfers, storer, config, emit
        self._lock = asyncio.Lock()

    async def __call__(self, messages: list[Message]) -> list[Outcome]:
        async with self._lock:
            with self.storer.trying(), _Batch(self) as batch:
                await batch.load(messages)
                reports = [await batch.take(each) for each in messages]
                await batch.conclude()
        outcomes: list[Outcome] = []
        for message, report in zip(messages, reports, strict=True):
            if isinstance(report, RefusedError):
                outcomes.append(report)
            else:
                answer = report() if message.reply_to else None
                outcomes.append(answer.model_dump(exclude_defaults=True) if answer else {})
        return outcomes

    async def partial(self, request: ForVehicle) -> PartialFiles:
        found = await self.transfers.unfinished(request.vehicle)
        files = (each.report() for each in found if each.file and (each.sure_start or each.sure))
        return PartialFiles(files=[each for each in files if each.state == "incomplete"])

    async def retry_held(self) -> None:
        """Try again to store other senders' refused files, which nobody will send again."""
        async with self._lock:
            for assembly in await self.transfers.held():
                with _Batch(self) as batch:
                    await batch.check_held(assembly)
                    await batch.conclude()


class _Batch(ExitStack):
    def __init__(self, receiver: Receiver) -> None:
        super().__init__()
        self._receiver = receiver
        self._own: dict[str, Assembly] = {}
        self._streams: dict[int, Stream] = {}
        self._touched: dict[str, Assembly] = {}
        self._whole: dict[str, tuple[Assembly, Arrival]] = {}
        self._bare: set[str] = set()
        self._ended: dict[str, Assembly] = {}
        self._events: list[tuple[str, Reception, str | None]] = []

    async def load(self, messages: list[Message]) -> None:
        ids, vehicles = set(), set()
        for message in messages:
            try:
                vehicle, transfer = _address(message)
            except FormatError:
                continue
            if transfer:
                ids.add(transfer)
            else:
                vehicles.add(vehicle)
        self._own = await self._receiver.transfers.assemblies(ids)
        self._streams = await self._receiver.transfers.streams(vehicles)

    async def take(self, message: Message) -> Report | RefusedError:
        try:
            (vehicle, transfer), packet = _address(message), read_packet(message.body)
            if transfer:
                return await self._take_named(vehicle, transfer, packet, message.reply_to)
            in_order = message.headers.get(IN_ORDER_HEADER) is True
            return await self._take_bare(vehicle, message.body, packet, in_order)
        except FormatError as error:
            return as_refusal(error)

    async def check_held(self, assembly: Assembly) -> None:
        self._own[assembly.id] = self._touched[assembly.id] = assembly
        self._bare.add(assembly.id)
        assembly.held = await self._check(assembly, None)

    async def conclude(self) -> None:
        await self._store_whole()
        for assembly in self._ended.values():
            if assembly.result is None:
                self._events.append(("product_incomplete", assembly.report(), None))
        emit = self._receiver.emit
        await run_together(*(emit(f"catalog.{kind}", d, i) for kind, d, i in self._events))
        await self._receiver.transfers.save(
            self._touched.values(), self._own.values(), self._streams.values()
        )

    async def _store_whole(self) -> None:
        await self._receiver.storer.store([arrival for _, arrival in self._whole.values()])
        for assembly, arrival in self._whole.values():
            self._note_stored(assembly, arrival)
        self._whole.clear()

    async def _take_named(
        self, vehicle: int, transfer: str, packet: Packet, sender: str | None
    ) -> Report:
        if transfer not in self._own:
            self._own[transfer] = Assembly(id=transfer, vehicle=vehicle)
        assembly = self._own[transfer]
        if assembly.is_stored and assembly.result and isinstance(packet, Start):
            stored = assembly.result
            if not await self._receiver.storer.has(stored.path or "", stored.sha256):
                assembly = self._own[transfer] = Assembly(id=transfer, vehicle=vehicle)
        if not assembly.is_stored and transfer not in self._whole:
            if isinstance(packet, Start) and assembly.ended:
                assembly.begin_attempt()
            is_whole = self._accept(assembly, packet, repeat=False)
            # Our sender always closes with an END, and waits for the answer to that.
            if isinstance(packet, End) and is_whole:
                await self._check(assembly, sender)
        return assembly.report

    async def _take_bare(self, vehicle: int, body: bytes, packet: Packet, in_order: bool) -> Report:
        if vehicle not in self._streams:
            self._streams[vehicle] = Stream(vehicle=vehicle)
        stream = self._streams[vehicle]
        was_trailing = stream.trailing
        left = stream.unfinished[-1] if stream.sending else None
        assembly, repeat = stream.route(body, packet, in_order)
        if assembly is None:
            return lambda: stream.last if was_trailing else None
        if left and left is not assembly and left.sure_start and not left.ended:
            self._ended[left.id] = left
        self._bare.add(assembly.id)
        assembly.heard = now_us()
        is_done = self._accept(assembly, packet, repeat=repeat) and await self._check(
            assembly, None
        )
        if isinstance(packet, End):
            is_done = is_done or await self._is_stored_already(assembly)
            is_done = is_done or (in_order and await self._is_product_without_start(assembly))
        if is_done:
            stream.finish(assembly)
        if repeat and assembly.file is None:
            return lambda: stream.last
        return assembly.report

    def _accept(self, assembly: Assembly, packet: Packet, *, repeat: bool) -> bool:
        self._touched[assembly.id] = assembly
        if isinstance(packet, End) and not repeat:
            self._ended[assembly.id] = assembly
        return assembly.accept(packet, repeat=repeat)

    async def _is_stored_already(self, assembly: Assembly) -> bool:
        """Whether a `SendPartial` brought a range of a file that is whole in the store."""
        if not (assembly.file and assembly.is_partial and len(assembly.have) == 1):
            return False
        (begin, end), storer = assembly.span, self._receiver.storer
        # The file may have become whole in this very batch.
        await self._store_whole()
        for folders in None, assembly.folders:
            path = store_path(assembly.vehicle, assembly.file, folders)
            stored = await storer.checksum_of(path, assembly.size, begin, end)
            if stored and stored[1] == assembly.checksum:
                known = stored[0].model_dump(include={"path", "sha256"})
                whole: dict[str, object] = {
                    "state": "stored",
                    "received": assembly.size,
                    "missing": [],
                }
                assembly.result = assembly.report().model_copy(update=known | whole)
                return True
        return False

    async def _is_product_without_start(self, assembly: Assembly) -> bool:
        """The vehicle takes it for sent. Its header gives the name that F Prime gave it."""
        if assembly.file or not assembly.ended or assembly.have != [(0, assembly.span[1])]:
            return False
        self.callback((spool := Spool(assembly.span[1])).close)
        layouts = await self._layouts(assembly.vehicle)
        await spool.fill(self._receiver.transfers.pieces(assembly), layouts)
        if spool.header:
            assembly.size = spool.size
            assembly.file = standard_name(spool.header.id, spool.header.time)
            self._whole[assembly.id] = (
                assembly,
                Arrival(assembly.vehicle, assembly.file, spool, None),
            )
        return bool(spool.header)

    async def _check(self, assembly: Assembly, sender: str | None) -> bool:
        spool = Spool(assembly.size or 0, assembly.span if assembly.is_partial else (0, 0))
        self.callback(spool.close)
        layouts, name = await self._layouts(assembly.vehicle), assembly.file or ""
        await spool.fill(self._receiver.transfers.pieces(assembly), layouts)
        is_product = spool.begins_as_product or name.lower().endswith(".fdp")
        is_proven = assembly.is_proven(spool.checksum, spool.span_checksum, bool(spool.header))
        if assembly.overtaken and spool.header and _STANDARD_NAME.fullmatch(name):
            # Products of one size are common, so the one before may have lost its START.
            is_proven &= name == standard_name(spool.header.id, spool.header.time)
        if is_proven and (spool.header or not is_product):
            folders = None if is_product else assembly.folders
            self._whole[assembly.id] = (
                assembly,
                Arrival(assembly.vehicle, name, spool, sender, folders),
            )
            return True
        spool.close()
        assembly.tried, assembly.doubted = True, assembly.doubted or assembly.ended
        fault = spool.fault
        if not is_proven:
            fault = (
                f"the CFDP checksum is {spool.checksum:#010x}, not {assembly.checksum or 0:#010x}"
            )
        # Call it corrupt only if the checksum and the bytes are known to belong to this file.
        if assembly.ended and (assembly.is_sure or spool.checksum == assembly.checksum):
            found = {"state": "corrupt", "reason": fault, "code": "malformed"}
            assembly.result = assembly.report().model_copy(update=found)
            self._events.append(("product_corrupt", assembly.result, None))
            self._ended.pop(assembly.id, None)
            assembly.ended = assembly.sure_start = False
            assembly.sure = []
        return False

    def _note_stored(self, assembly: Assembly, arrival: Arrival) -> None:
        header, refusal, was_held = arrival.spool.header, arrival.refusal, assembly.held
        assembly.result = Reception(
            vehicle=assembly.vehicle,
            file=assembly.file,
            size=assembly.size,
            state="refused" if refusal else "stored",
            received=arrival.spool.size,
            path=None if refusal else arrival.path,
            sha256=arrival.spool.sha256,
            id=header and header.id,
            priority=header and header.priority,
            time=header and header.time,
            reason=str(refusal) if refusal else None,
            code=refusal.code if refusal else None,
        )
        if assembly.id in self._bare:
            assembly.held = refusal is not None
            if assembly.held:
                self._own[assembly.id] = assembly
            if stream := self._streams.get(assembly.vehicle):
                stream.last = assembly.result
        if refusal and not was_held:
            self._events.append(("product_refused", assembly.result, None))
        elif not refusal and (arrival.is_new or assembly.sure):
            kind = "product_received" if header else "file_received"
            self._events.append((kind, assembly.result, assembly.id))

    async def _layouts(self, vehicle: int) -> tuple[ProductLayout, ...]:
        try:
            return await self._receiver.config.layouts(vehicle)
        except RefusedError as error:
            log.warning("dictionary_unreadable", cause=str(error))
            return STANDARD


def _address(message: Message) -> tuple[int, str | None]:
    key, transfer = message.routing_key, message.headers.get(TRANSFER_HEADER)
    if not _VEHICLE.fullmatch(key) or int(key) > MAX_VEHICLE:
        raise FormatError(f"the routing key {quote(key)} is not a vehicle's id")
    if transfer is None:
        return int(key), None
    if not isinstance(transfer, str) or not _TRANSFER.fullmatch(transfer):
        raise FormatError(
            f"the header `transfer` is {quote(transfer)}: use up to 200 letters, digits and _.:-"
        )
    return int(key), f"{int(key)}/{transfer}"
