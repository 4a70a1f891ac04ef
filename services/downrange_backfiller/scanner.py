"""Finding the intervals that the policy, the schedule or a merge makes due.

All that it keeps in memory it can derive again, so a restart forgets no stale interval.
"""

from collections import Counter
from dataclasses import asdict

from downrange.archive_messages import Rebuild
from downrange_backfiller.jobs import Jobs
from downrange_formats.limits import MAX_TIME_US
from downrange_telemetry.archive.intervals import Archive, Interval, indexes_of
from downrange_telemetry.archive.policy import entries_for, scheduled

# A job that fails leaves its interval stale, and so it is tried again.
RETRY_US = 60 * 10**6
# A broken clock can make thousands of intervals, and other vehicles must not wait for them all.
LOOKS_PER_VEHICLE = 100


class Scanner:
    def __init__(self, archive: Archive, jobs: Jobs) -> None:
        self._archive, self._jobs, self._settings = archive, jobs, archive.settings
        self._revisions: dict[int, int] = {}
        self._looks: dict[tuple[int, int], int] = {}
        """When to look at a vehicle's interval again."""
        self._noted_at: dict[int, int] = {}
        self._rest_us = round(1e6 * self._settings.slack_s)
        """A vehicle in flight changes all the time, and its changes are looked up no more often."""
        self._last_runs: dict[int, int] = {}
        self._automatic = False

    def look_again(self, vehicle: int, index: int) -> None:
        self._looks[vehicle, index] = 0

    async def scan(self, now: int) -> None:
        was_automatic, self._automatic = self._automatic, await self._archive.is_automatic()
        if self._automatic and not was_automatic:
            self._revisions.clear()
        vehicles = await self._archive.store["vehicles"].find().to_list(None)
        await self._note_changes({each["veh"]: each["revision"] for each in vehicles}, now)
        counts, due = Counter[int](), []
        for key in [key for key, time in self._looks.items() if time <= now]:
            counts[key[0]] += 1
            due += [key] if counts[key[0]] <= LOOKS_PER_VEHICLE else []
        found = await self._archive.at(due)
        for key in due:
            if key in found:
                await self._consider(key[0], found[key], now)
            else:
                self._looks.pop(key, None)
        for number, entry in enumerate(self._settings.back_filler.schedule):
            if self._automatic and (span := scheduled(entry, self._last_runs.get(number), now)):
                begin, end = (min(max(time, -MAX_TIME_US), MAX_TIME_US) for time in span)
                for each in vehicles:
                    await self._jobs.submit(
                        Rebuild(vehicle=each["veh"], begin=begin, end=end), "schedule"
                    )
                self._last_runs[number] = now

    async def _note_changes(self, revisions: dict[int, int], now: int) -> None:
        """Plan a look at each interval that may have become due."""
        for vehicle in revisions.keys() - self._revisions.keys():
            for each in await self._archive.intervals(vehicle, indexes_of(None, None)):
                if each.stale or each.manifest.filling:
                    self.look_again(vehicle, each.index)
            self._revisions[vehicle] = revisions[vehicle]
        changed = [
            vehicle
            for vehicle, revision in revisions.items()
            if revision != self._revisions[vehicle]
            and not 0 <= now - self._noted_at.get(vehicle, -MAX_TIME_US) < self._rest_us
        ]
        if not changed:
            return
        query = {"$or": [{"veh": v, "seq": {"$gt": self._revisions[v]}} for v in changed]}
        found = self._archive.store["intervals"].find(query, {"veh": 1, "idx": 1})
        for each in await found.to_list(None):
            self.look_again(each["veh"], each["idx"])
            # An interval's end is the next one's warm-up.
            if self._settings.derived_for(each["veh"]):
                self.look_again(each["veh"], each["idx"] + 1)
        self._revisions |= {vehicle: revisions[vehicle] for vehicle in changed}
        self._noted_at |= dict.fromkeys(changed, now)

    async def _keep_arrivals(self, vehicle: int, interval: Interval) -> None:
        """Ingest notes only each stream's last change, and the policy needs earlier ones too."""
        filler, manifest = self._settings.back_filler, interval.manifest
        arrivals, kept = interval.arrivals(filler.monitor_streams), manifest.arrivals
        if not interval.stale or not arrivals:
            return
        if kept and entries_for(filler.policy, kept) == entries_for(filler.policy, arrivals):
            return
        manifests = self._archive.database["manifests"]
        key = {"veh": vehicle, "idx": interval.index}
        if not manifest.generation:
            await manifests.update_one(key, {"$setOnInsert": {"generation": 0}}, upsert=True)
        await manifests.update_one(
            key | {"generation": manifest.generation}, {"$set": {"arrivals": asdict(arrivals)}}
        )

    async def _consider(self, vehicle: int, interval: Interval, now: int) -> None:
        await self._keep_arrivals(vehicle, interval)
        manifest = interval.manifest
        dues = {"policy": interval.due(self._settings)[1] if self._automatic else None}
        if manifest.filling and not interval.stale:
            quiet_us = round(2e6 * self._settings.realtime_filler.flush_after_s)
            dues["merge"] = (
                max(interval.end, *(m["at"] for m in interval.marks.values())) + quiet_us
            )
        if manifest.corrupt:
            dues["corrupt"] = 0
        choices = [(time, reason) for reason, time in dues.items() if time is not None]
        if not choices:
            self._looks.pop((vehicle, interval.index), None)
            return
        time, reason = min(choices)
        if time <= now:
            await self._jobs.submit_interval(vehicle, interval.index, reason)
        self._looks[vehicle, interval.index] = now + RETRY_US if time <= now else time
