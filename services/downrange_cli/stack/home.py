"""The local stack's folder: its secrets, its ports and the record of what runs."""

import fcntl
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, Self, TypeVar

from pydantic import BaseModel, Field, ValidationError

from downrange_cli.stack.ports import free_port
from downrange_cli.stack.processes import Pid, started_in
from downrange_runtime.errors import DownrangeError

M = TypeVar("M", bound=BaseModel)

PORTS = ("mongodb", "rabbitmq", "erlang", "epmd", "gateway")


def _secret() -> str:
    return secrets.token_hex(24)


class Identity(BaseModel):
    """Kept across `down` and `up`, because the servers' data holds the password too."""

    password: str = Field(default_factory=_secret)
    token: str = Field(default_factory=_secret)
    ports: dict[str, int] = {}

    def with_free_ports(self) -> Self:
        """With a new port for each that it lacks, or that has been taken."""
        ports = dict(self.ports)
        for name in PORTS:
            port = ports.pop(name, None)
            ports[name] = free_port(ports.values(), preferred=port)
        return self.model_copy(update={"ports": ports})


class StackState(BaseModel):
    """What the supervisor runs. It outlives a killed supervisor, so that `down` can clean up."""

    supervisor: Pid
    phase: Literal["starting", "ready", "failed"] = "starting"
    error: str = ""
    lost_a_port: bool = False
    """It failed, and another program now listens on one of its ports."""
    settings: str = ""
    stages: list[dict[str, Pid]] = []

    @property
    def pids(self) -> dict[str, Pid]:
        return {name: pid for stage in self.stages for name, pid in stage.items()}


class Home:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.logs = path / "logs"
        self._identity = path / "identity.json"
        self._record = path / "processes.json"

    def create(self) -> None:
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.logs.mkdir(mode=0o700, exist_ok=True)
        except OSError as error:
            raise DownrangeError(
                f"Cannot use {self.path} as DOWNRANGE_HOME: {error.strerror}"
            ) from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Held while the stack starts or stops, so that two commands do not do so at once."""
        self.create()
        with (self.path / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def claim_identity(self) -> Identity:
        """The secrets of last time, and its ports as far as they are free."""
        identity = (_read(self._identity, Identity) or Identity()).with_free_ports()
        write_private(self._identity, identity.model_dump_json())
        return identity

    def private_values(self) -> list[str]:
        """Text by which an address or a token is known to be this stack's own."""
        identity = _read(self._identity, Identity)
        if identity is None:
            return []
        return [identity.password, identity.token, f"127.0.0.1:{identity.ports['gateway']}"]

    def record(self) -> StackState | None:
        return _read(self._record, StackState)

    def pids(self) -> dict[str, Pid]:
        """The stack's processes, also those that a full disk has kept out of the record."""
        recorded = record.pids if (record := self.record()) else {}
        if all(each.is_alive() for each in recorded.values()):
            return recorded
        found = started_in(self.logs)
        return {n: pid if pid.is_alive() else found.get(n, pid) for n, pid in recorded.items()}

    def save(self, record: StackState | None) -> None:
        if record is None:
            self._record.unlink(missing_ok=True)
        else:
            write_private(self._record, record.model_dump_json())


def write_private(path: Path, content: str | dict[str, str]) -> None:
    """Replace a file at once, readable by its owner alone."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
            file.write(content if isinstance(content, str) else json.dumps(content))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None


def _read(path: Path, model: type[M]) -> M | None:
    try:
        return model.model_validate_json(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValidationError:
        raise DownrangeError(f"{path} is damaged. Restore it from a backup.") from None
