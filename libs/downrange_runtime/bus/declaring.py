"""Making queues and exchanges. Declaring one that exists changes nothing."""

from aio_pika.abc import AbstractChannel, AbstractQueue

from downrange_runtime.topology import DEAD_LETTERS, EXCHANGES, OWN, Queue, Split


async def declare_all(channel: AbstractChannel, *parts: Queue | Split) -> None:
    for name in EXCHANGES:
        await channel.declare_exchange(name, "topic", durable=True)
    for name in OWN.values():
        await channel.declare_exchange(name, "topic", durable=True)
    for part in Queue(DEAD_LETTERS), *parts:
        if isinstance(part, Split):
            await _declare_split(channel, part)
        else:
            await declare_queue(channel, part)


async def declare_queue(channel: AbstractChannel, queue: Queue) -> AbstractQueue:
    private = queue.is_private
    declared = await channel.declare_queue(
        queue.name,
        durable=not private,
        exclusive=private,
        auto_delete=private and not queue.rests,
        arguments=queue.arguments,
    )
    exchanges = [queue.exchange] if queue.exchange else []
    if queue.name.startswith("downrange.") and not queue.lossy and queue.exchange in OWN:
        await channel.declare_exchange(OWN[queue.exchange], "topic", durable=True)
        exchanges.append(OWN[queue.exchange])
    for exchange in exchanges:
        for key in queue.keys:
            await declared.bind(exchange, key)
    return declared


async def _declare_split(channel: AbstractChannel, split: Split) -> None:
    # A topic binding cannot say "all but", and an alternate exchange on the public exchange
    # would break clients that declare it plainly. So an inner exchange carries the argument.
    rest = await channel.declare_exchange(
        f"{split.exchange}.rest", "fanout", durable=True, internal=True
    )
    inner = await channel.declare_exchange(
        f"{split.exchange}.split",
        "topic",
        durable=True,
        internal=True,
        arguments={"alternate-exchange": rest.name},
    )
    await (await declare_queue(channel, split.rest)).bind(rest)
    matching = await declare_queue(channel, split.matching)
    for key in split.matching.keys:
        await matching.bind(inner, key)
    bypass = await channel.declare_exchange(
        split.bypass,
        "direct",
        durable=True,
        internal=True,
        arguments={"alternate-exchange": inner.name},
    )
    # The first release bound the inner one. Bound by both, a queue still gets a message once.
    await bypass.bind(split.exchange, "#")
    await inner.unbind(split.exchange, "#")
