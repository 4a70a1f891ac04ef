"""A private MongoDB: a replica set of one, on loopback, with a password."""

import asyncio
import os
import re
from functools import partial

from downrange_cli.stack import servers
from downrange_cli.stack.home import Home, Identity, write_private
from downrange_cli.stack.processes import Program
from downrange_cli.stack.replica_set import Member
from downrange_cli.stack.servers import MONGODB, Server
from downrange_runtime.disk import USUAL_RESERVE, Space

USER = "downrange"
REPLICA_SET = "downrange"
# In percent of the cache. With a cache this small, the defaults rewrite the same pages too often.
_EVICTION = (
    "eviction_dirty_target=20,eviction_dirty_trigger=50,"
    "eviction_updates_target=20,eviction_updates_trigger=50"
)

# The data folder records the storage engine's version, from which the server's follows.
_SERIES_BY_ENGINE = {"10.0": "6.0", "11.2": "7.0", "11.3": "8.0"}
SERIES = tuple(_SERIES_BY_ENGINE.values())


def server_for(home: Home) -> Server:
    """A server of the series that last opened this home's data, since others may refuse it."""
    if series := series_asked_for(home):
        return servers.find(MONGODB, series)
    try:
        notes = (home.path / "mongodb/data/WiredTiger.turtle").read_text()
    except FileNotFoundError:
        return servers.find(MONGODB)
    engine = re.search(r"WiredTiger (\d+\.\d+)", notes)
    if series := _SERIES_BY_ENGINE.get(engine[1] if engine else ""):
        return servers.find(MONGODB, series)
    # The data is from a series that we do not install.
    newer = (each for each in MONGODB.on_machine() if each.is_at_least(MONGODB.series))
    return next(newer, None) or servers.find(MONGODB)


def series_asked_for(home: Home) -> str | None:
    """If the last server to start here was of a wrong series, the one that it found in the data."""
    try:
        log = (home.logs / "mongodb.log").read_bytes()
    except OSError:
        return None
    refusal = log[max(0, log.rfind(b'"MongoDB starting"')) :].partition(b"Wrong mongod version")[2]
    found = re.search(rb'version: \\"(\d+\.\d+)', refusal)
    return found[1].decode() if found and (home.path / "mongodb/data").exists() else None


def url(identity: Identity) -> str:
    port = identity.ports["mongodb"]
    return f"mongodb://{USER}:{identity.password}@127.0.0.1:{port}/?directConnection=true"


def program(home: Home, identity: Identity, server: Server | None = None) -> Program:
    server = server or server_for(home)
    folder = home.path / "mongodb"
    write_private(folder / "key", identity.password)
    (folder / "data").mkdir(exist_ok=True)
    engine = [_EVICTION]
    if server.is_at_least("8.0.23"):
        # Deleted rows are freed a part at a time, by default every five minutes.
        engine.append("checkpoint_cleanup=(wait=60)")
    if Space.at(folder, None).reserve < USUAL_RESERVE:
        # Journal files are allocated whole, and the usual 100 MB would use up a small reserve.
        engine.append("log=(file_max=20MB)")
    options = {
        "dbpath": folder / "data",
        "keyFile": folder / "key",
        "bind_ip": "127.0.0.1",
        "port": identity.ports["mongodb"],
        "replSet": REPLICA_SET,
        # It gains nothing on loopback, and older servers have a known hole in it.
        "networkMessageCompressors": "disabled",
        # The defaults are shares of the whole machine.
        "wiredTigerCacheSizeGB": 1,
        "oplogSize": 256,
        "wiredTigerEngineConfigString": ",".join(engine),
        # Higher levels make samples no smaller, for two to three times the processor time.
        "zstdDefaultCompressionLevel": 1,
    }
    parameters = {
        "diagnosticDataCollectionEnabled": "false",
        # Synthetic rows change every second, and each old version stays for this long.
        "minSnapshotHistoryWindowInSeconds": 30,
        "shutdownTimeoutMillisForSignaledShutdown": 100,
    }
    if server.is_at_least("8.0"):
        # With under 500 MB free it would build no index, and no service could start.
        parameters["indexBuildMinAvailableDiskSpaceMB"] = 50
    if server.is_at_least("8.0.23"):
        # Nor would it run a query that uses the disk. Earlier servers may not know the name.
        parameters["internalQuerySpillingMinAvailableDiskSpaceBytes"] = 50 * 2**20
    command = [server.program("mongod"), "--nounixsocket", "--quiet", "--slowms=10000"]
    command += [f"--{name}={value}" for name, value in options.items()]
    command += [f"--setParameter={name}={value}" for name, value in parameters.items()]
    member = Member(f"127.0.0.1:{identity.ports['mongodb']}", REPLICA_SET, USER, identity.password)
    # The old port may have been taken by something else.
    probe = partial(asyncio.to_thread, member.advance, may_have_moved=True)
    # Left to use restartable sequences, 8.0's allocator crashes on Linux 6.19 to 7.0.13.
    tunables = [os.environ.get("GLIBC_TUNABLES"), "glibc.pthread.rseq=1"]
    environment = os.environ | {"GLIBC_TUNABLES": ":".join(filter(None, tunables))}
    return Program("mongodb", command, home.logs / "mongodb.log", probe, environment)
