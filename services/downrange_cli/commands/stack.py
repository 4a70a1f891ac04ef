"""`up`, `down`, `restart`, `status`, `env`, `serve` and `init-mongodb`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from downrange_cli.options import Config, Json, new_app, on_this_machine, with_client
from downrange_cli.output import print_json, print_table, say
from downrange_runtime.errors import DownrangeError

if TYPE_CHECKING:
    from downrange_runtime.environment import Environment

app = new_app()


def _environment(config: Path | None = None) -> "Environment":
    from downrange_runtime.environment import Environment

    return Environment(config=config) if config else Environment()


def _is_remote() -> bool:
    from downrange.whereabouts import is_remote

    return is_remote(_environment())


def _show(processes: list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        print_json({"processes": processes})
        return
    rows = (
        (p["name"], p["pid"], p.get("monitor"), "ok" if p["ok"] else p["problem"])
        for p in processes
    )
    print_table(("process", "pid", "monitor", "state"), rows)


@app.command()
def up(
    detach: Annotated[
        bool, typer.Option("--detach", "-d", help="Return once every service answers.")
    ] = False,
    config: Config = None,
    as_json: Json = False,
) -> None:
    """Start the local stack, with a private server for each URL that is not set."""
    import signal
    import sys

    from downrange_cli.stack import control
    from downrange_cli.stack.status import until_well

    on_this_machine("up")
    control.forget_own_variables(_environment())
    environment = _environment(config)
    for number in signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, lambda *_: sys.exit(0))
    say(f"Starting in {environment.home} ...")
    supervisor = control.up(environment)
    try:
        _show(until_well(environment), as_json)
        if supervisor is None:
            say("The stack was running already.")
        elif not detach:
            say(f"The logs are in {environment.home / 'logs'}. Ctrl-C stops the stack.")
            control.follow(environment, supervisor)
    finally:
        if supervisor and not detach:
            control.down(environment)


@app.command()
def down(as_json: Json = False) -> None:
    """Stop the local stack. Its data stays."""
    from downrange_cli.stack import control

    on_this_machine("down")
    stopped = control.down(_environment())
    if as_json:
        print_json({"stopped": stopped})
    else:
        print("Stopped." if stopped else "Nothing was running.")


@app.command()
def restart(
    service: Annotated[
        str | None, typer.Argument(help="One service or server, as `ingest`. Default: all.")
    ] = None,
    config: Config = None,
    as_json: Json = False,
) -> None:
    """Start the local stack anew, with its settings file and the variables as they are now."""
    from downrange_cli.stack import control
    from downrange_cli.stack.status import until_well

    on_this_machine("restart")
    control.forget_own_variables(_environment())
    if service is None:
        control.restart(_environment(config))
    else:
        control.restart_one(_environment(config), service)
    _show(until_well(_environment()), as_json)


@app.command()
def status(
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 unless all are ok.")] = False,
    as_json: Json = False,
) -> None:
    """Ask every server and service whether it is well."""
    if _is_remote():
        from downrange_cli.remote.status import remote_status

        processes = with_client(remote_status)
    else:
        from downrange_cli.stack.status import status as ask_all

        processes = ask_all(_environment())
    _show(processes, as_json)
    if not any(each["ok"] or each["pid"] for each in processes):
        raise DownrangeError("The stack is not running. Start it with `downrange up --detach`.")
    if check and not all(each["ok"] for each in processes):
        raise typer.Exit(1)


@app.command()
def env(as_json: Json = False) -> None:
    """Print the four connection variables, for `eval "$(downrange env)"`."""
    import shlex

    from downrange_runtime.environment import CONNECTIONS, variable

    environment = _environment()
    # The local stack's servers are not those of another gateway.
    unknown = {"amqp_url", "mongo_url"} if _is_remote() else set()
    known = (name for name in CONNECTIONS if name not in unknown or getattr(environment, name))
    variables = {variable(name): environment.require(name) for name in known}
    if as_json:
        print_json(variables)
    else:
        print("\n".join(f"export {k}={shlex.quote(v)}" for k, v in variables.items()))


@app.command()
def serve(
    name: Annotated[str, typer.Argument(help="The service, as `ingest` or `gateway`.")],
    config: Config = None,
) -> None:
    """Run one service in the foreground, for containers and systemd."""
    import asyncio

    from downrange_runtime.service import run_service
    from downrange_runtime.settings import load_settings
    from downrange_runtime.specs import installed_services

    if name not in installed_services():
        raise typer.BadParameter(f"the services are {', '.join(sorted(installed_services()))}")
    on_this_machine("serve")
    environment = _environment(config)
    asyncio.run(run_service(name, environment, load_settings(environment.config)))


@app.command("init-mongodb")
def init_mongodb() -> None:
    """Give a mongod on this host the replica set and the user that DOWNRANGE_MONGO_URL names."""
    from downrange_cli.stack.replica_set import initiate

    on_this_machine("init-mongodb")
    initiate(_environment().require("mongo_url"))
    print("MongoDB is ready.")
