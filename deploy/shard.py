"""Shards the sample store and the archive. Run it once the services have made their collections.

    python shard.py [--dry-run] [SHARD=FIRST_VEHICLE]...

DOWNRANGE_MONGO_URL names a mongos. With ranges, as `east=0 west=500`, all of a vehicle's data stays
on one shard, and so does each transaction. Running it again changes nothing.
"""

import argparse
import sys
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

from bson import MaxKey, MinKey, json_util
from pymongo import MongoClient, errors

from downrange_runtime.environment import Environment
from downrange_runtime.errors import DownrangeError
from downrange_runtime.settings import load_settings
from downrange_telemetry.layout import REAL, SYN

Key = tuple[str, ...]
Command = tuple[str, dict[str, Any]]

# Collections that are not named here are small, and stay on their database's primary shard.
KEYS: dict[str, dict[str, Key]] = {
    "samples": {
        **dict.fromkeys(REAL[:-1] + SYN, ("veh", "chn", "buk")),
        # Its `buk` is a list, which a shard key cannot be.
        REAL[-1]: ("veh", "chn"),
        **dict.fromkeys(("vehicles", "definitions", "channels", "schemas", "intervals"), ("veh",)),
        "packets": ("veh", "idx"),
        **dict.fromkeys(("journal", "bookmarks", "cold", "edits", "jobs"), ("veh",)),
        **dict.fromkeys(("links", "commands", "runs", "formulas"), ("veh",)),
        **dict.fromkeys(
            ("definition_versions", "head", "replaces", "retired", "unmerged"), ("veh",)
        ),
    },
    "archive": {
        "manifests": ("veh", "idx"),
        "times": ("veh", "idx"),
        "columns": ("veh", "chn", "idx"),
    },
}


def commands(prefix: str, first_vehicles: Mapping[str, int]) -> Iterator[Command]:
    """Each with the database to run it on. Zones come first, so that no chunk starts elsewhere."""
    shards = sorted(first_vehicles, key=first_vehicles.__getitem__)
    edges = [MinKey(), *(first_vehicles[each] for each in shards[1:]), MaxKey()]
    for shard in shards:
        yield "admin", {"addShardToZone": shard, "zone": shard}
    # The index that it has is over the list, and so cannot serve the key.
    index = {"key": {"veh": 1, "chn": 1}, "name": "shard_key"}
    yield prefix + "samples", {"createIndexes": REAL[-1], "indexes": [index]}
    for database, keys in KEYS.items():
        yield "admin", {"enableSharding": prefix + database}
        for collection, key in keys.items():
            name = f"{prefix}{database}.{collection}"
            for shard, (low, high) in zip(shards, pairwise(edges), strict=False):
                bounds = {"min": _bound(key, low), "max": _bound(key, high)}
                yield "admin", {"updateZoneKeyRange": name, **bounds, "zone": shard}
            yield "admin", {"shardCollection": name, "key": dict.fromkeys(key, 1)}


def _bound(key: Key, vehicle: object) -> dict[str, object]:
    rest = MaxKey() if isinstance(vehicle, MaxKey) else MinKey()
    return dict.fromkeys(key, rest) | {"veh": vehicle}


def _range(text: str) -> tuple[str, int]:
    shard, _, first = text.partition("=")
    if not (shard and first.isdecimal()):
        raise argparse.ArgumentTypeError(f"{text!r} is not SHARD=FIRST_VEHICLE, as east=0")
    return shard, int(first)


def main() -> None:
    parser = argparse.ArgumentParser(
        usage=argparse.SUPPRESS, description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--dry-run", action="store_true", help="print the commands, and run none")
    parser.add_argument("ranges", nargs="*", type=_range, metavar="SHARD=FIRST_VEHICLE")
    options = parser.parse_args()
    first_vehicles = dict(options.ranges)
    if len(set(first_vehicles.values())) < len(options.ranges):
        parser.error("name each shard once, with a first vehicle of its own")

    environment = Environment()
    planned = commands(load_settings(environment.config).database_prefix, first_vehicles)
    if options.dry_run:
        for database, command in planned:
            print(database, json_util.dumps(command))
        return
    client: MongoClient[dict[str, Any]]
    with MongoClient(environment.require("mongo_url")) as client:
        if client.admin.command("hello").get("msg") != "isdbgrid":
            raise DownrangeError("DOWNRANGE_MONGO_URL must name a mongos. Nothing was changed.")
        for database, command in planned:
            print(database, json_util.dumps(command))
            client[database].command(command)


if __name__ == "__main__":
    try:
        main()
    except (DownrangeError, errors.PyMongoError) as error:
        sys.exit(str(error))
