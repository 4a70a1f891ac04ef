"""`console`."""

from downrange_cli.options import Json, new_app
from downrange_cli.output import print_json

app = new_app()


def console_link() -> str:
    from urllib.parse import quote

    from downrange_runtime.environment import Environment

    environment = Environment()
    token = quote(environment.require("token"), safe="")
    return f"{environment.require('http_url').rstrip('/')}/console/#token={token}"


@app.command()
def console(as_json: Json = False) -> None:
    """Print the link that opens the web console."""
    if as_json:
        print_json({"url": console_link()})
    else:
        print(console_link())
