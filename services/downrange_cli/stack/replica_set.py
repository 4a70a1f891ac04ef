"""Making a `mongod` on this host the primary of a replica set, with one user."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pymongo import MongoClient, errors, uri_parser

from downrange_runtime.errors import RefusedError, UnavailableError

TIMEOUT_S = 120
_UNAUTHORIZED, _AUTHENTICATION_FAILED = 13, 18


@dataclass(frozen=True, slots=True)
class Member:
    host: str
    """`HOST:PORT`, as clients know it. We reach it on loopback."""
    replica_set: str
    user: str
    password: str = field(repr=False)
    tls: Mapping[str, Any] = field(default_factory=dict)

    def advance(self, *, may_have_moved: bool = False) -> None:
        """Take the next step towards a primary with our user. Raises until there is none left."""
        members = {"_id": self.replica_set, "members": [{"_id": 0, "host": self.host}]}
        try:
            try:
                with self._connect(username=self.user, password=self.password) as client:
                    if client.admin.command("hello")["isWritablePrimary"]:
                        return
                    config = client.local["system.replset"].find_one() if may_have_moved else None
                    if config and self.host not in str(config["members"]):
                        client.admin.command("replSetReconfig", config | members, force=True)
            except errors.OperationFailure as error:
                if error.code != _AUTHENTICATION_FAILED:
                    raise
                # Until it has a user, the server lets loopback create one.
                with self._connect() as client:
                    if "setName" not in client.admin.command("hello"):
                        client.admin.command("replSetInitiate", members)
                    client.admin.command("createUser", self.user, pwd=self.password, roles=["root"])
        except errors.PyMongoError as error:
            if getattr(error, "code", None) == _UNAUTHORIZED:
                raise RefusedError(
                    f"MongoDB has users already, and refuses this password for {self.user}."
                ) from None
            raise UnavailableError(str(error)[:300]) from None
        raise UnavailableError("it is not primary yet")

    def _connect(self, **login: Any) -> MongoClient[dict[str, Any]]:
        where = f"127.0.0.1:{self.host.rpartition(':')[2]}"
        return MongoClient(
            where, directConnection=True, serverSelectionTimeoutMS=100, **self.tls, **login
        )


def initiate(url: str) -> None:
    """Return once the server of `url` is primary. What is already so is left as it is."""
    member, deadline = _parse(url), time.monotonic() + TIMEOUT_S
    while True:
        try:
            return member.advance()
        except UnavailableError as error:
            if time.monotonic() > deadline:
                raise UnavailableError(f"MongoDB at {member.host} is not ready: {error}") from None
        time.sleep(0.2)


def _parse(url: str) -> Member:
    refusal = RefusedError(
        "DOWNRANGE_MONGO_URL must be mongodb://USER:PASSWORD@HOST:PORT/?replicaSet=NAME, "
        "with one host, and with any of @:/% in the password percent-encoded."
    )
    try:
        parts = uri_parser.parse_uri(url)
        [(host, port)] = parts["nodelist"]
    except (errors.PyMongoError, ValueError):
        raise refusal from None
    options = {name.lower(): value for name, value in parts["options"].items()}
    if not (parts["password"] and options.get("replicaset")):
        raise refusal
    tls = {name: value for name, value in options.items() if name.startswith(("tls", "ssl"))}
    if tls.get("tls") or tls.get("ssl"):
        # The certificate names the host, and we come by loopback.
        tls["tlsallowinvalidhostnames"] = True
    return Member(
        f"{host}:{port}", options["replicaset"], parts["username"], parts["password"], tls
    )
