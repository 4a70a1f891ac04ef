"""structlog over the standard library's logging, so that a host program keeps control of both."""

import json
import logging
import re
import sys
from collections.abc import Iterable
from typing import Literal
from urllib.parse import unquote

import structlog
from structlog.stdlib import BoundLogger, ProcessorFormatter
from structlog.typing import EventDict, Processor

from downrange_runtime import tracing

HIDDEN = "[hidden]"
# A shorter secret would also match parts of ordinary words.
_SHORTEST_SECRET = 6
_CREDENTIALS = re.compile(r"(?<=://)[^\s/@\"\\]*:[^\s/\"\\]*(?=@)|(?<=Bearer )[\w.~+/=-]{6,}")
_PASSWORDS = re.compile(r"://[^:/]*:(.*)@|password=([^&]*)", re.IGNORECASE)
_secrets: set[str] = set()


def keep_out_of_logs(values: Iterable[str]) -> None:
    """Each is a secret, or a URL that may hold some."""
    for value in values:
        found = [a or b for a, b in _PASSWORDS.findall(value)] if "://" in value else [value]
        for secret in found:
            spellings = secret, unquote(secret), json.dumps(unquote(secret))[1:-1]
            _secrets.update(each for each in spellings if len(each) >= _SHORTEST_SECRET)


def forget_secrets() -> None:
    """Undo `keep_out_of_logs`, which holds for the whole process. Tests need this."""
    _secrets.clear()


def without_secrets(text: str) -> str:
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    return _CREDENTIALS.sub(HIDDEN, text)


def _hide_secrets(_: object, __: str, event: EventDict) -> EventDict:
    """We log no secrets ourselves, but a library's error or a user's message may quote one."""
    for name, value in event.items():
        if name != "logger" and (clean := without_secrets(text := str(value))) != text:
            event[name] = clean
    return event


def _add_trace(_: object, __: str, event: EventDict) -> EventDict:
    if tracing.HEADER not in event and (trace := tracing.current()):
        event[tracing.HEADER] = trace
    return event


_FIELDS: list[Processor] = [
    structlog.contextvars.merge_contextvars,
    _add_trace,
    structlog.stdlib.add_log_level,
    structlog.stdlib.add_logger_name,
    structlog.processors.TimeStamper(fmt="iso", utc=True),
    structlog.processors.format_exc_info,
]


def get_logger(name: str) -> BoundLogger:
    processors = [structlog.stdlib.filter_by_level, *_FIELDS, ProcessorFormatter.wrap_for_formatter]
    return BoundLogger(logging.getLogger(name), processors, {})


def configure_logs(level: str = "info", style: Literal["auto", "json", "text"] = "auto") -> None:
    """Log to standard error: text on a terminal, JSON lines anywhere else."""
    terminal = sys.stderr.isatty()
    render: Processor = structlog.processors.JSONRenderer()
    if style == "text" or (style == "auto" and terminal):
        render = structlog.dev.ConsoleRenderer(colors=terminal)
    handler = logging.StreamHandler()
    handler.setFormatter(
        ProcessorFormatter(
            foreign_pre_chain=[structlog.stdlib.ExtraAdder(["trace", "joined"]), *_FIELDS],
            processors=[ProcessorFormatter.remove_processors_meta, _hide_secrets, render],
        )
    )
    logging.basicConfig(handlers=[handler], level=level.upper(), force=True)
    logging.captureWarnings(True)
    # On a full disk, each failed log line would otherwise add a traceback.
    logging.raiseExceptions = False
    # We report each outage once ourselves. At debug level these would also log credentials.
    for library in "aio_pika", "aiormq", "pymongo", "httpx", "httpcore":
        logging.getLogger(library).setLevel(logging.CRITICAL)
