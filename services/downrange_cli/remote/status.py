"""`status`, from what the gateway reports."""

from typing import Any

from downrange import Client


async def remote_status(client: Client) -> list[dict[str, Any]]:
    """Process ids mean nothing on another machine. Without the broker, the gateway answers 503."""
    found = await client.gateway.json("/status")
    problems = {each["name"]: " ".join(each["problems"]) for each in found["services"]}
    mongodb = found["disk"]["problem"] if found["disk"] else None
    # The disk's figures are also missing for a token that may not see them.
    if not found["disk"] and problems["gateway"]:
        mongodb = "it does not answer the gateway"
    return [
        {"name": name, "ok": not problem, "pid": None} | ({"problem": problem} if problem else {})
        for name, problem in ({"mongodb": mongodb, "rabbitmq": None} | problems).items()
    ]
