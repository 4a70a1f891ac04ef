"""`dead-letters list`, `show`, `retry` and `drop`. They need the broker alone, or the gateway."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from downrange_cli.options import Json, new_app, with_client
from downrange_cli.output import cell, harmless, print_json, print_table, say

if TYPE_CHECKING:
    from downrange_cli.remote.dead_letters import RemoteLetters
    from downrange_runtime.dead_letters import Choice, DeadLetters, Done

T = TypeVar("T")
SHOWN_CHARACTERS = 2_000

app = new_app("Look at, retry and drop the messages that could not be handled.")

Ids = Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="As `list` gives them.")]
All = Annotated[bool, typer.Option("--all", help="All, or all that --queue and --code leave.")]
FromQueue = Annotated[str | None, typer.Option(metavar="NAME", help="Only those from this queue.")]
WithCode = Annotated[
    str | None, typer.Option("--code", metavar="CODE", help="Only those with this code.")
]


def _with_letters(work: Callable[["DeadLetters | RemoteLetters"], Awaitable[T]]) -> T:
    import asyncio

    from downrange.whereabouts import is_remote
    from downrange_runtime.bus import Bus
    from downrange_runtime.dead_letters import DeadLetters
    from downrange_runtime.environment import Environment
    from downrange_runtime.properties import tolerate_odd_properties

    if is_remote(Environment()):
        from downrange_cli.remote.dead_letters import RemoteLetters

        return with_client(lambda client: work(RemoteLetters(client.gateway)))

    async def connected() -> T:
        async with Bus(Environment().require("amqp_url")) as bus:
            return await work(DeadLetters(bus))

    tolerate_odd_properties()
    return asyncio.run(connected())


@app.command("list")
def list_letters(
    queue: FromQueue = None,
    code: WithCode = None,
    limit: Annotated[int, typer.Option(min=1, metavar="N", help="So many of the oldest.")] = 100,
    as_json: Json = False,
) -> None:
    """List dead letters, with the reason for each. They stay where they are."""
    choice = _choice(None, True, queue, code)
    found = _with_letters(lambda letters: letters.list(limit, choice))
    if as_json:
        print_json(found.model_dump())
        return
    rows = [
        (each.id, each.time[:19], each.routing_key, each.bytes, each.code, each.reason[:100])
        for each in found.dead_letters
    ]
    if rows:
        print_table(("id", "time (UTC)", "key", "bytes", "code", "reason"), rows)
    if len(rows) < found.count:
        say(f"That is {len(rows):,} of {found.count:,}.")
    elif not rows:
        print("There are no dead letters.")


@app.command()
def show(
    identity: Annotated[str, typer.Argument(metavar="ID")],
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save its body, byte for byte.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show where a dead letter came from, why it was set aside, and its body."""
    import base64

    letter = _with_letters(lambda letters: letters.show(identity))
    is_text = letter.encoding == "utf-8"
    body = letter.body.encode() if is_text else base64.b64decode(letter.body)
    if output:
        output.write_bytes(body)
    if as_json:
        print_json(letter.model_dump())
        return
    for name, value in letter.model_dump(exclude={"body", "encoding"}).items():
        print(f"{name:<13}{cell(value)}")
    if not output:
        print(f"\n{harmless(letter.body[:SHOWN_CHARACTERS]) if is_text else cell(body)}")
        if not is_text or len(letter.body) > SHOWN_CHARACTERS:
            say("--output FILE saves the whole body.")


@app.command()
def retry(
    ids: Ids = None,
    every: All = False,
    queue: FromQueue = None,
    code: WithCode = None,
    as_json: Json = False,
) -> None:
    """Put dead letters back into the queues that they came from, and say if they fail again."""
    from downrange_runtime.second_chance import retry_and_watch

    choice = _choice(ids, every, queue, code)
    result = _with_letters(lambda letters: retry_and_watch(letters, choice))
    for old, new in result.failed_again.items():
        say(f"{old} failed again, and is now {new.id}: {cell(new.reason)}")
    again = {old: new.id for old, new in result.failed_again.items()}
    _report("retried", result, as_json, **({"failed_again": again} if again else {}))


@app.command()
def drop(
    ids: Ids = None,
    every: All = False,
    queue: FromQueue = None,
    code: WithCode = None,
    as_json: Json = False,
) -> None:
    """Delete dead letters for good."""
    choice = _choice(ids, every, queue, code)
    _report("dropped", _with_letters(lambda letters: letters.drop(choice)), as_json)


def _choice(ids: list[str] | None, every: bool, queue: str | None, code: str | None) -> "Choice":
    from downrange_runtime.dead_letters import Choice

    if bool(ids) == every:
        raise typer.BadParameter("give either ids or --all")
    return Choice(frozenset(ids or ()), queue, code)


def _report(verb: str, result: "Done", as_json: bool, **more: object) -> None:
    if as_json:
        print_json({verb: result.done, "failed": result.failed, "missing": result.missing} | more)
    else:
        print(f"Dead letters {verb}: {len(result.done):,}.")
    result.check()
