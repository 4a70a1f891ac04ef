"""The ways of breaking a rig, and a run that takes them in a seeded order."""

import asyncio
import random
import signal
import sys
import time
from collections import Counter
from functools import partial

from downrange_cli.stack.home import Home
from downrange_cli.stack.processes import Program, stop
from downrange_runtime.outages import patiently
from downrange_runtime.specs import installed_services
from downrange_runtime.topology import COMMANDS, TELEMETRY, Message
from tests.chaos.load import LIVE, SETTINGS


class Faults:
    """Each returns when it is over. Getting well again is then up to the services."""

    def __init__(self, rig, load, seed):
        self._rig, self._load, self._chance = rig, load, random.Random(seed)
        self.counts, self.bad_traces = Counter(), []
        self.slowest_s = {}
        """By fault, the longest time from its end until all kinds of work had resumed."""

    async def run(self, seconds=0, say=lambda _: None):
        """Every kind of fault once, and then more, also two at a time, until the time is up."""
        deadline, chance = time.monotonic() + seconds, self._chance
        await self._load.resumed()
        rounds = [
            (self.kill_services,),
            (self.kill_rabbitmq,),
            (self.cut, self.memory_alarm),
            (self.kill_mongodb, self.crash_handler),
            (self.take_database_away,),
            (self.stall,),
            (self.crash_process,),
            (self.kill_in_settling,),
            *[(self.kill_two_replicas_in_settling,)] * bool(seconds),
            *[(self.kill_two_replicas_of_alarms,)] * bool(seconds),
        ]
        for faults in chance.sample(rounds, len(rounds)):
            await self._suffer(faults, say)
        servers = [self.kill_rabbitmq, self.kill_mongodb, self.memory_alarm, self.cut, self.cut]
        while time.monotonic() < deadline:
            some = partial(self.kill_services, chance.randint(1, 4))
            some.__name__ = "kill_services"
            await asyncio.sleep(chance.uniform(0, 2))
            await self._suffer([some, *chance.sample(servers, chance.randint(0, 1))], say)

    async def _suffer(self, faults, say):
        name, began = " + ".join(each.__name__ for each in faults), time.monotonic()
        await asyncio.gather(*(each() for each in faults))
        lasted_s, resumed_s = time.monotonic() - began, await self._load.resumed()
        self.slowest_s[name] = max(resumed_s, self.slowest_s.get(name, 0))
        say(f"{name}: lasted {lasted_s:.0f} s; all work had resumed {resumed_s:.0f} s later")

    async def kill_services(self, count=None):
        names, home = sorted(installed_services()), Home(self._rig.stack.home)
        for name in self._chance.sample(names, count or len(names)):
            await asyncio.sleep(self._chance.uniform(0, 0.7))
            while not (victim := home.record().pids[name]).is_alive():
                await asyncio.sleep(0.1)
            victim.send(signal.SIGKILL)
            self.counts[f"kills of {name}"] += 1

    async def kill_in_settling(self):
        (wish := self._rig.stack.home / "die-settling").touch()
        async with asyncio.timeout(240):
            while wish.exists():
                await asyncio.sleep(0.1)
        self.counts["kills of ingest in settling"] += 1

    async def kill_two_replicas_in_settling(self):
        """Whichever settles next dies, and the other takes its vehicles over."""
        second = self._second("ingest")
        try:
            for _ in range(4):
                if second.process is None or second.has_exited():
                    second.start()
                # Time to start, and to be given a share of the vehicles.
                await asyncio.sleep(8)
                await self.kill_in_settling()
                await self._load.resumed()
        finally:
            await asyncio.to_thread(stop, [second.pid])
            second.has_exited()

    async def kill_two_replicas_of_alarms(self):
        """Both take commands. One is frozen until the other leads, and goes on from old state."""
        second, home = self._second("alarms"), Home(self._rig.stack.home)
        try:
            second.start()
            await asyncio.sleep(8)
            (first := home.record().pids["alarms"]).send(signal.SIGSTOP)
            await asyncio.sleep(12)
            first.send(signal.SIGCONT)
            await asyncio.sleep(6)
            for victim in second.pid, first:
                victim.send(signal.SIGKILL)
                self.counts["kills of alarms"] += 1
                await asyncio.sleep(3)
        finally:
            await asyncio.to_thread(stop, [second.pid])
            second.has_exited()

    def _second(self, name):
        stack = self._rig.stack
        command = [sys.executable, "-P", "-m", "downrange_cli", "serve", name]
        variables = stack.variables | {"DOWNRANGE_CONFIG": str(SETTINGS)}
        return Program(name, command, stack.home / f"logs/{name}-2.log", None, variables)

    async def kill_rabbitmq(self):
        await self._kill_server("rabbitmq")

    async def kill_mongodb(self):
        await self._kill_server("mongodb")

    async def take_database_away(self):
        await self._kill_server("mongodb", self._rig.pace.away_s)
        self.counts["long outages"] += 1

    async def _kill_server(self, name, away_s=0):
        await self._rig.kill_server(name)
        self.counts[f"kills of {name}"] += 1
        await asyncio.sleep(away_s)
        await self._rig.start_server(name)

    async def cut(self):
        for proxy in 2 * [*self._rig.proxies.values()]:
            await asyncio.sleep(self._chance.uniform(0, 0.7))
            proxy.cut()
            self.counts["cuts"] += 1

    async def stall(self):
        proxies = self._rig.proxies.values()
        await asyncio.gather(*(each.stall(self._rig.pace.hold_s) for each in proxies))
        self.counts["stalls"] += len(proxies)

    async def memory_alarm(self):
        await self._rig.rabbitmqctl("set_vm_memory_high_watermark", "0.000001")
        async with asyncio.timeout(120):
            while not await self._load.client.bus.is_blocked():
                await asyncio.sleep(0.1)
        await asyncio.sleep(self._rig.pace.hold_s)
        await self._rig.rabbitmqctl("set_vm_memory_high_watermark", "0.4")
        self.counts["memory alarms"] += 1

    async def crash_handler(self):
        await self._sabotage("raise", TELEMETRY, f"realtime.{LIVE}")
        await self._sabotage("raise", COMMANDS, "quota.mkdir")
        self.counts["messages that crash a handler"] += 2

    async def crash_process(self):
        before = len(self._rig.deaths())
        trace = await self._sabotage("die", TELEMETRY, f"realtime.{LIVE}")
        log = self._rig.stack.home / "logs" / "ingest.log"
        async with asyncio.timeout(240):
            while trace not in log.read_text():
                await asyncio.sleep(0.2)
        self.counts["messages that kill a process"] += 1
        self.counts["crashes that they caused"] += len(self._rig.deaths()) - before

    async def _sabotage(self, wish, exchange, key):
        self.bad_traces.append(trace := f"sabotage-{len(self.bad_traces)}")
        message = Message(key, b'{"channels": {}}', headers={"sabotage": wish}, trace=trace)
        await patiently(lambda: self._load.client.bus.publish(exchange, message))
        return trace
