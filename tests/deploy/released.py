"""The servers as the first release left them, written out so that no change of ours moves them."""

import aio_pika

TELEMETRY = "downrange.telemetry"


def servers(password):
    """Its two servers, with the images' default ports and folder said aloud."""

    def listening(port):
        return {"test": ["CMD", "bash", "-c", f"</dev/tcp/127.0.0.1/{port}"]}

    mongod = "mongod --replSet downrange --bind_ip 0.0.0.0 --port 27017 --dbpath /data/db"
    mongodb = {
        "image": "mongo",
        "command": [*mongod.split(), "--nounixsocket"],
        "volumes": ["mongodb:/data/db"],
        "healthcheck": listening(27017),
    }
    rabbitmq = {
        "image": "rabbitmq",
        "command": ["rabbitmq-server"],
        "environment": {
            "RABBITMQ_DEFAULT_USER": "downrange",
            "RABBITMQ_DEFAULT_PASS": password,
            "RABBITMQ_NODE_IP_ADDRESS": "0.0.0.0",
            "RABBITMQ_NODE_PORT": "5672",
        },
        "volumes": ["rabbitmq:/var/lib/rabbitmq"],
        "healthcheck": listening(5672),
    }
    return {"services": {"mongodb": mongodb, "rabbitmq": rabbitmq}}


async def declare_telemetry(url):
    async with await aio_pika.connect(url) as connection:
        channel = await connection.channel()
        await channel.declare_exchange(TELEMETRY, "topic", durable=True)
        inner = {"durable": True, "internal": True}
        rest = await channel.declare_exchange(f"{TELEMETRY}.rest", "fanout", **inner)
        split = await channel.declare_exchange(
            f"{TELEMETRY}.split", "topic", arguments={"alternate-exchange": rest.name}, **inner
        )
        arguments = {
            "x-queue-type": "quorum",
            "x-delivery-limit": 1000,
            "x-dead-letter-exchange": "",
            "x-dead-letter-routing-key": "downrange.dead-letters",
            "x-dead-letter-strategy": "at-least-once",
            "x-overflow": "reject-publish",
        }
        for name, exchange in ("realtime", split), ("dump", rest):
            name = f"downrange.ingest.{name}"
            queue = await channel.declare_queue(name, durable=True, arguments=arguments)
            await queue.bind(exchange, "realtime.*")
        await split.bind(TELEMETRY, "#")
