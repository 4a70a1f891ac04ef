"""structlog over the standard library's logging, so that a host program keeps control of both."""

import logging
import sys
from typing import Literal

import structlog
from structlog.stdlib import BoundLogger, ProcessorFormatter
from structlog.typing import Processor

_FIELDS: list[Processor] = [
    structlog.contextvars.merge_contextvars,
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
            foreign_pre_chain=_FIELDS,
            processors=[ProcessorFormatter.remove_processors_meta, render],
        )
    )
    logging.basicConfig(handlers=[handler], level=level.upper(), force=True)
    # We report each outage once ourselves. At debug level these would also log credentials.
    for library in "aio_pika", "aiormq", "pymongo", "httpx", "httpcore":
        logging.getLogger(library).setLevel(logging.CRITICAL)
