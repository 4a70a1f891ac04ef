"""Ingest's jobs and the archive on the real MongoDB, with a clock that the test moves."""

from dataclasses import replace

from downrange.mending_messages import DeleteSamples, RenameChannel, Reprocess, Start
from downrange.messages import CCSDS, RegisterXtce
from downrange_formats.times import now_us
from downrange_formats.xtce import PacketReport
from downrange_ingest.decoding.packets import decode_packets
from downrange_ingest.mending.reprocessing import Reprocessor
from downrange_ingest.mending.retention import Retention
from downrange_ingest.mending.workshop import Job, OverError
from downrange_ingest.settings import RetentionSettings
from downrange_ingest.storage.writer import SampleWriter
from downrange_runtime.topology import RECEIVED, Message
from downrange_telemetry import layout
from tests.archive.rig import INTERVAL, Rig, S
from tests.formats import xtce_writer as xtce

# Some minutes before two intervals meet, in 2020.
T0 = (190_000 * INTERVAL // (60 * S) - 3) * 60


def definition(gain=1, second="B", apids=(1, 2)):
    """APID 1 has A and B, and APID 2 has MODE and A."""
    calibrated = xtce.tag("DefaultCalibrator", xtce.polynomial(0, gain))
    types = xtce.typed("Float", "A", xtce.bits(8, calibrated)), *map(xtce.integer, (second, "MODE"))
    fields = {1: ("A", second), 2: ("MODE", "A")}
    containers = [xtce.housekeeping(*fields[n], apid=n, name=f"HK{n}") for n in apids]
    return xtce.document(types, *containers)


class Bench(Rig):
    def __init__(self, stack, vehicle, max_rows=3_000, **settings):
        super().__init__(stack, vehicle, **settings)
        self.now, self._max_rows = now_us(), max_rows
        self.writer = self.replica()

    def replica(self):
        return SampleWriter(self.database, self._announce, lambda: self.now, self._max_rows, 60 * S)

    def tick(self):
        self.now += S
        return self.now

    async def register(self, content, **options):
        request = RegisterXtce.model_construct(vehicle=self.vehicle, xtce=content)
        request = request.model_copy(update={"options": request.options.model_copy(update=options)})
        await self.writer.definitions.register(request)

    async def send(self, packets, received=None, stream="dump", **fields):
        """From (apid, second, first byte, second byte)."""
        body = b"".join(xtce.packet(bytes(v), apid=apid, time=time) for apid, time, *v in packets)
        return await self.send_bytes(body, received, stream, **fields)

    async def send_bytes(self, body, received=None, stream="dump", **fields):
        received = received or self.tick()
        decoder = await self.writer.definitions.decoder(self.vehicle)
        batch = decode_packets(
            Message("", body, CCSDS, {RECEIVED: received}), decoder, PacketReport()
        )
        batch = replace(batch, received_us=received, digest=body.hex(), **fields)
        return (await self.writer.write(self.vehicle, stream, [batch]))[0]

    async def job(self, job):
        return await self.writer.workshop.find(self.vehicle, job.job)

    async def start_edit(self, request):
        self.tick()
        job = await self.writer.editor.start(request, "ada")
        self.tick()
        return job

    async def edit(self, request):
        job = await self.start_edit(request)
        await self.writer.editor.finish(self.vehicle)
        return job if request.dry_run else await self._done(job)

    async def delete(self, *channels, **fields):
        return await self.edit(DeleteSamples(vehicle=self.vehicle, channels=channels, **fields))

    async def rename(self, channel, to, **fields):
        return await self.edit(
            RenameChannel(vehicle=self.vehicle, channel=channel, to=to, **fields)
        )

    async def delete_vehicle(self):
        return await self.edit(Start(vehicle=self.vehicle))

    def reprocessor(self, writer=None):
        writer = writer or self.writer
        return Reprocessor(writer.workshop, writer.definitions, writer.editor, writer.settler)

    async def start_reprocess(self, **fields):
        return await self.reprocessor().start(Reprocess(vehicle=self.vehicle, **fields))

    async def reprocess(self, **fields):
        await self.carry_out(job := await self.start_reprocess(**fields))
        return await self._done(job)

    def retention(self, writer=None, **ages):
        async def rebuild(vehicle, index):
            await self.builder.rebuild(vehicle, index, None)

        writer, settings = writer or self.writer, RetentionSettings(**ages)
        return Retention(writer.workshop, writer.editor, self.archive, settings, rebuild)

    async def start_retention(self):
        job = Job(job=str(self.tick()), vehicle=self.vehicle, kind="retention", created=self.now)
        await self.writer.workshop.save(job)
        return job

    async def retain(self, **ages):
        await self.carry_out(job := await self.start_retention(), **ages)
        return await self._done(job)

    async def carry_out(self, job, writer=None, **ages):
        async def has_room():
            pass

        try:
            if job.kind == "retention":
                await self.retention(writer, **ages).run(job)
            elif job.kind == "reprocess":
                await self.reprocessor(writer).run(job, has_room)
            else:
                await (writer or self.writer).editor.finish(self.vehicle)
        except OverError:
            pass

    async def _done(self, job):
        found = await self.job(job)
        assert (found.outcome, found.error) == ("done", None)
        return found

    async def channels(self):
        return {each["name"]: each async for each in self.reader.channels(self.vehicle)}

    async def values(self, name):
        return sorted((beg // S - T0, val) for beg, _, val in await self.fetch(name))

    async def short_rows(self):
        query = {"veh": self.vehicle, "chn": {"$not": {"$regex": "^_"}}}
        names = layout.REAL[: layout.MINUTE] + layout.SYN[: layout.MINUTE]
        return sum([await self.database[name].count_documents(query) for name in names])
