"""`up`, `down` and `restart`, as seen from outside the supervisor."""

import json
import os
import time
from collections.abc import Mapping

from downrange_cli.output import say
from downrange_cli.stack import mongodb, rabbitmq
from downrange_cli.stack.health import START_TIMEOUT_S
from downrange_cli.stack.home import Home, StackState
from downrange_cli.stack.processes import PYTHON, Pid, Program, started_in, stop
from downrange_cli.stack.servers import MONGODB, RABBITMQ, Server
from downrange_cli.stack.supervisor import SERVERS, stop_stages
from downrange_formats.errors import quote
from downrange_runtime.environment import CONNECTIONS, Environment, variable
from downrange_runtime.errors import DownrangeError, RefusedError
from downrange_runtime.settings import load_settings

START_ATTEMPTS = 3
# The services read these once, as they start.
_READ_AT_START = *CONNECTIONS, "read_token", "tls_certificate", "tls_key"


def up(environment: Environment) -> Program | None:
    """Return when every service answers: with the supervisor, or None if one was running."""
    home = Home(environment.home)
    settings = _settings(environment)
    with home.locked():
        if record := _running(home):
            if environment.config and settings != record.settings:
                raise RefusedError(
                    "The stack is running with other settings. "
                    "`downrange restart`, with the same options, applies these."
                )
            _refuse_changed_variables(environment, record)
            return None
        clear(home)
        return _launch(home, environment)


def down(environment: Environment) -> bool:
    """Whether anything was running."""
    home = Home(environment.home)
    if not home.path.is_dir():
        return False
    with home.locked():
        running = any(each.is_alive() for each in home.pids().values())
        clear(home)
    return running


def restart(environment: Environment) -> None:
    """Stop all and start it again, with the variables that it had and those that are set now."""
    home = Home(environment.home)
    with home.locked():
        record = _require_running(home)
        for name, value in record.supervisor.variables().items():
            if name.startswith("DOWNRANGE_") and not os.environ.get(name):
                os.environ[name] = value
        renewed = Environment(config=environment.config) if environment.config else Environment()
        # Check that the stack could start again before stopping it.
        _settings(renewed)
        servers_for(renewed)
        clear(home)
        _launch(home, renewed)


def restart_one(environment: Environment, name: str) -> None:
    """End one process, and return once the supervisor has started another."""
    home = Home(environment.home)
    with home.locked():
        record, pids = _require_running(home), home.pids()
        if name not in (names := sorted(set(pids) - {"epmd"})):
            raise RefusedError(f"This stack has no {quote(name)}. It runs {', '.join(names)}.")
        _refuse_changed_variables(environment, record)
        config = record.supervisor.variables().get(variable("config"))
        if environment.config and str(environment.config.resolve()) != config:
            raise RefusedError(
                "Another settings file needs `downrange restart` of the whole stack."
            )
        _check_for_one(_settings(Environment(config=config)), record.settings)
        stop([pids[name]], grace_s=60)
        deadline = time.monotonic() + START_TIMEOUT_S
        while not home.pids()[name].is_alive():
            if time.monotonic() > deadline:
                raise DownrangeError(f"{name} did not start again. The logs are in {home.logs}.")
            time.sleep(0.1)


def follow(environment: Environment, supervisor: Program) -> None:
    """Return when the stack is stopped. A restart does not count."""
    assert supervisor.process
    if supervisor.process.wait():
        raise DownrangeError(f"The supervisor ended:\n{supervisor.last_words()}")
    home = Home(environment.home)
    while True:
        with home.locked():
            record = _running(home)
        if record is None:
            return
        while record.supervisor.is_alive():
            time.sleep(0.1)


def servers_for(environment: Environment) -> dict[str, Server]:
    """The servers that this stack has to run itself, installed if they are missing."""
    home, found = Home(environment.home), {}
    if not environment.mongo_url:
        found["mongodb"] = mongodb.server_for(home)
    if not environment.amqp_url:
        found["rabbitmq"] = rabbitmq.server_for(home)
    return found


def forget_own_variables(environment: Environment) -> None:
    """Unset what `downrange env` gave out for this stack: it names no server of the user's."""
    private = Home(environment.home).private_values()
    for name in map(variable, CONNECTIONS):
        if any(each in os.environ.get(name, "") for each in private):
            del os.environ[name]


def clear(home: Home) -> None:
    """Stop all that runs in the home. Call it with the home locked."""
    if record := home.record():
        stop([record.supervisor], grace_s=60)
    # A supervisor that was killed leaves its processes behind.
    if record := home.record():
        stop_stages(record)
    # A full disk may have kept some out of the record. Stop a live supervisor before the rest.
    if supervisor := started_in(home.logs).get("supervisor"):
        stop([supervisor], grace_s=60)
    stop(list(started_in(home.logs).values()))
    home.save(None)


def _launch(home: Home, environment: Environment) -> Program:
    chosen = servers_for(environment)
    for attempts_left in reversed(range(START_ATTEMPTS)):
        supervisor = Program(
            "supervisor",
            [*PYTHON, "downrange_cli.stack.supervisor", SERVERS.dump_json(chosen).decode()],
            home.logs / "supervisor.log",
            environment=os.environ | _paths(environment),
        )
        supervisor.start()
        assert supervisor.pid
        try:
            if _wait(home, supervisor.pid):
                break
            record, tried = home.record(), chosen
            if "mongodb" in chosen and mongodb.series_asked_for(home):
                chosen = chosen | {"mongodb": mongodb.server_for(home)}
            if not (attempts_left and record and (record.lost_a_port or chosen != tried)):
                raise DownrangeError(
                    (record and record.error)
                    or f"The supervisor ended as it started:\n{supervisor.last_words()}"
                )
        except BaseException:
            stop([supervisor.pid], grace_s=60)
            clear(home)
            raise
    _point_out_old(chosen)
    return supervisor


def _point_out_old(chosen: Mapping[str, Server]) -> None:
    for kind in MONGODB, RABBITMQ:
        if (server := chosen.get(kind.name)) and not server.is_at_least(kind.series):
            say(
                f"This home runs on {kind.title} {server.version}, from {server.origin}. "
                f"`downrange servers upgrade` moves it to {kind.series}."
            )


def _paths(environment: Environment) -> dict[str, str]:
    """The variables that name files, in full, because the processes do not run in this folder."""
    names = "home", "config", "ca_file", "tls_certificate", "tls_key"
    return {variable(n): str(path.resolve()) for n in names if (path := getattr(environment, n))}


def _settings(environment: Environment) -> str:
    return load_settings(environment.config).model_dump_json(exclude_unset=True)


def _check_for_one(settings: str, running: str) -> None:
    if json.loads(settings).get("database_prefix") != json.loads(running).get("database_prefix"):
        raise RefusedError("Another database_prefix needs `downrange restart` of the whole stack.")
    if settings != running:
        say("The settings have changed. The other services keep the old ones until they restart.")


def _refuse_changed_variables(environment: Environment, record: StackState) -> None:
    """An unset variable does not count as changed, because this may be another shell."""
    now, running = os.environ | _paths(environment), record.supervisor.variables()
    given_out = json.loads(environment.connections_file.read_bytes())
    changed = [
        name
        for name in map(variable, _READ_AT_START)
        if now.get(name) and now[name] not in (running.get(name), given_out.get(name))
    ]
    if changed:
        raise RefusedError(
            f"The stack is running with another {' and '.join(changed)}. "
            "`downrange restart` applies what is set now."
        )


def _running(home: Home) -> StackState | None:
    record = home.record()
    return record and _wait(home, record.supervisor)


def _require_running(home: Home) -> StackState:
    if not (record := _running(home)):
        raise RefusedError("The stack is not running. Start it with `downrange up --detach`.")
    return record


def _wait(home: Home, supervisor: Pid) -> StackState | None:
    """The supervisor's record once the stack is ready, or None if it ends first."""
    while supervisor.is_alive():
        record = home.record()
        if record and record.supervisor.pid == supervisor.pid and record.phase == "ready":
            return record
        time.sleep(0.05)
    return None
