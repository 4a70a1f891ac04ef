"""Processes that we started, known by id and start time so that a reused id is never signalled."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import psutil

MAX_LOG_BYTES = 32 * 2**20
# In each process's environment, so that it can be found when no record of it could be written.
MARK = "DOWNRANGE_PROCESS"
# Isolated from the working folder, whose files could shadow a module.
PYTHON = (sys.executable, "-P", "-m")


@dataclass(frozen=True, slots=True)
class Pid:
    pid: int
    started: float

    @classmethod
    def of(cls, pid: int) -> Self:
        return cls(pid, _started(psutil.Process(pid)))

    def is_alive(self) -> bool:
        try:
            process = psutil.Process(self.pid)
            same = abs(_started(process) - self.started) < 1.5
            return same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.Error:
            return False

    def variables(self) -> dict[str, str]:
        """The environment that it was started with."""
        try:
            return psutil.Process(self.pid).environ()
        except psutil.Error:
            return {}

    def send(self, number: int) -> None:
        if self.is_alive():
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)


def _started(process: psutil.Process) -> float:
    # On Linux both figures move when the clock is set, and their difference does not.
    return process.create_time() - psutil.boot_time()


def _mark(logs: Path) -> str:
    # The path alone could be that of another home, in a container.
    folder = logs.stat()
    return f"{folder.st_dev}:{folder.st_ino}:{logs}/"


def started_in(logs: Path) -> dict[str, Pid]:
    """By name, the living processes that were started as programs with their log in `logs`."""
    if not logs.is_dir():
        return {}
    mark, found = _mark(logs), []
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            if (value := psutil.Process(pid).environ().get(MARK, "")).startswith(mark):
                found.append((value.removeprefix(mark), Pid.of(pid)))
    # A program's children inherit its marker variable, so take the oldest process.
    return dict(sorted(found, key=lambda each: (each[1].started, each[1].pid), reverse=True))


def stop(pids: Sequence[Pid], grace_s: float = 20) -> None:
    """Ask the processes to end, kill those that do not, and wait for their helpers too."""
    helpers = []
    for each in pids:
        if each.is_alive():
            with suppress(psutil.Error):
                helpers += [Pid.of(c.pid) for c in psutil.Process(each.pid).children(True)]
    for number, targets in (signal.SIGTERM, pids), (signal.SIGKILL, [*pids, *helpers]):
        for each in targets:
            each.send(number)
        deadline = time.monotonic() + grace_s
        while any(each.is_alive() for each in targets) and time.monotonic() < deadline:
            time.sleep(0.02)


@dataclass(slots=True)
class Program:
    """Something to keep running. `probe` raises a `DownrangeError` until it answers."""

    name: str
    command: Sequence[str]
    log: Path
    probe: Callable[[], Awaitable[object]] | None = None
    environment: Mapping[str, str] = field(default_factory=lambda: dict(os.environ))
    process: subprocess.Popen[bytes] | None = None
    pid: Pid | None = None
    _log_start: int = 0

    def start(self) -> None:
        self.log.parent.mkdir(parents=True, exist_ok=True)
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            # Its own session, so that Ctrl-C reaches the supervisor alone, which stops in order.
            self.process = subprocess.Popen(
                self.command,
                env={**self.environment, MARK: _mark(self.log.parent) + self.log.stem},
                cwd=self.log.parent,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.pid = Pid.of(self.process.pid)

    def has_exited(self) -> bool:
        return self.process is not None and self.process.poll() is not None

    def last_words(self) -> str:
        with self.log.open("rb") as log:
            log.seek(max(self._log_start, self.log.stat().st_size - 2**18))
            lines = [line for line in log.read().decode(errors="replace").splitlines() if line]
        # mongod follows its reason for stopping with dozens of lines about shutting down.
        grave = [line for line in lines if '"s":"E"' in line or '"s":"F"' in line]
        return "\n".join(f"  {line[:400]}" for line in (grave or lines)[-12:])

    def trim_log(self) -> None:
        with suppress(OSError):
            if self.log.stat().st_size > MAX_LOG_BYTES:
                self.log.with_suffix(".log.1").write_bytes(self.log.read_bytes())
                os.truncate(self.log, 0)
                self._log_start = 0
