"""`servers install` and `servers upgrade`."""

from typing import TYPE_CHECKING

from downrange_cli.options import Json, new_app, on_this_machine
from downrange_cli.output import print_json, print_table

if TYPE_CHECKING:
    from downrange_cli.stack.servers import Server

app = new_app("The MongoDB and the RabbitMQ that the local stack runs.")


def _show(servers: dict[str, "Server"], as_json: bool) -> None:
    header = "name", "version", "origin", "folder"
    rows = [(name, s.version, s.origin, str(s.folders[0])) for name, s in servers.items()]
    if as_json:
        print_json({"servers": [dict(zip(header, row, strict=True)) for row in rows]})
    else:
        print_table(header, rows)


@app.command()
def install(as_json: Json = False) -> None:
    """Install the servers that `up` will run, ahead of time, and list them."""
    from downrange_cli.stack import control
    from downrange_runtime.environment import Environment

    on_this_machine("servers install")
    control.forget_own_variables(Environment())
    _show(control.servers_for(Environment()), as_json)


@app.command()
def upgrade(as_json: Json = False) -> None:
    """Move an older home, which must be down, to the servers that a new one gets."""
    from downrange_cli.stack import control, upgrading
    from downrange_runtime.environment import Environment

    on_this_machine("servers upgrade")
    control.forget_own_variables(Environment())
    upgrading.upgrade(Environment())
    _show(control.servers_for(Environment()), as_json)
