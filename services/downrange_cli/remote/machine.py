"""The commands that are about a machine or its servers, which no gateway can stand in for."""

from downrange.whereabouts import names_only_gateway
from downrange_runtime.environment import Environment
from downrange_runtime.errors import DownrangeError, RefusedError, address

_ASKING_S = 3


def refuse_if_remote(command: str) -> None:
    """Stop whoever means a deployment that runs elsewhere.

    The variables cannot tell that alone, because they also give a new stack its address and token.
    But at a new stack's address no gateway answers yet.
    """
    environment = Environment()
    if not names_only_gateway(environment) or environment.mongo_url:
        return
    if not environment.connections_file.exists() and _answers(environment):
        raise RefusedError(
            f"`downrange {command}` works on the machine and the servers themselves, and not "
            f"through the gateway at {address(environment.require('http_url'))}. Run it where "
            "that deployment runs. For a stack on this machine, unset DOWNRANGE_HTTP_URL."
        )


def _answers(environment: Environment) -> bool:
    import asyncio

    from downrange.http import Gateway

    async def ask() -> bool:
        url = environment.require("http_url")
        gateway = Gateway(url, "unused", environment.ca_file)
        try:
            async with asyncio.timeout(_ASKING_S):
                return bool(await gateway.json(f"{url.rstrip('/')}/healthz") == {"ok": True})
        finally:
            await gateway.close()

    try:
        return asyncio.run(ask())
    except (DownrangeError, TimeoutError, ValueError):
        return False
