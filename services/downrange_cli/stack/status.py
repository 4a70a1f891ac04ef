"""How each server and service of a stack is doing."""

import asyncio
import json
import time
from functools import partial
from typing import Any

from downrange_cli.stack import health
from downrange_cli.stack.home import Home
from downrange_runtime.disk import shortage_at
from downrange_runtime.environment import Environment
from downrange_runtime.errors import DownrangeError
from downrange_runtime.specs import installed_services
from downrange_runtime.tasks import run_together


def status(environment: Environment) -> list[dict[str, Any]]:
    pids = Home(environment.home).pids()
    monitors: dict[str, dict[str, str]] = {}
    shortages = _shortages(Home(environment.home))

    async def probe(name: str) -> None:
        if name == "mongodb":
            await health.ask_mongodb(environment.require("mongo_url"))
        elif name == "rabbitmq":
            await health.ask_rabbitmq(environment.require("amqp_url"))
        else:
            answer = await health.ask_service(environment.require("amqp_url"), name)
            if monitor := answer.get("monitor"):
                monitors[name] = {"monitor": monitor}
            if not answer["ok"]:
                shortages[name] = " ".join(answer["problems"])

    async def ask(name: str) -> dict[str, Any]:
        pid = pids.get(name)
        problem = await health.problem(partial(probe, name)) if not pid or pid.is_alive() else None
        # Check the pid last, because a restarted process may have answered the probe.
        if pid and not pid.is_alive():
            pid, problem = None, "it is not running"
        found: dict[str, Any] = {"name": name, "ok": False, "pid": pid.pid if pid else None}
        if (shortage := shortages.get(name)) and problem:
            problem = f"{problem.rstrip('.')}. {shortage}"
        elif shortage and name != "rabbitmq":
            problem, found["waits_for_room"] = shortage, True
        found["ok"] = problem is None
        return found | monitors.get(name, {}) | ({"problem": problem} if problem else {})

    names = ["mongodb", "rabbitmq", *installed_services()]
    return asyncio.run(run_together(*map(ask, names)))


def _shortages(home: Home) -> dict[str, str]:
    """By private server, what is wrong with its disk."""
    if not (record := home.record()):
        return {}
    reserve = json.loads(record.settings or "{}").get("disk", {}).get("reserve")
    shortage = shortage_at(home.path, reserve)
    return {n: str(shortage) for n in ("mongodb", "rabbitmq") if shortage and n in record.pids}


def until_well(environment: Environment) -> list[dict[str, Any]]:
    """The status, once a stack that may be restarting something has all of it back."""
    deadline, processes = time.monotonic() + health.START_TIMEOUT_S, status(environment)
    while unwell := [each for each in processes if not (each["ok"] or "waits_for_room" in each)]:
        if time.monotonic() > deadline:
            raise DownrangeError(
                f"{unwell[0]['name']} is not well: {unwell[0]['problem']}. "
                f"The logs are in {Home(environment.home).logs}."
            )
        time.sleep(0.2)
        processes = status(environment)
    return processes
