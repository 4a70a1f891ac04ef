"""Printing. Results go to standard output, and all else to standard error."""

import json
import re
import sys
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, Protocol

# Users' text must not be able to move the cursor or recolour the terminal.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_WIDEST_PADDING = 64


def harmless(text: str) -> str:
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def say(message: str) -> None:
    print(harmless(message), file=sys.stderr)


def print_json(document: Any) -> None:
    print(json.dumps(document), flush=True)


async def write_stream(
    chunks: AsyncIterator[bytes], path: Path | None = None, end: bytes = b""
) -> int:
    """To standard output, or to a file that appears only once it is whole. Returns the size."""
    size = 0
    if path is None or (path.exists() and not path.is_file()):
        with path.open("wb") if path else nullcontext(sys.stdout.buffer) as out:
            async for chunk in chunks:
                size += out.write(chunk)
            out.write(end)
            out.flush()
        return size
    draft = path.with_name(f"{path.name}.part")
    try:
        with draft.open("wb") as file:
            async for chunk in chunks:
                size += file.write(chunk)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return size


def cell(value: Any) -> str:
    if isinstance(value, bytes):
        value = value[:32].hex() + (f"… ({len(value):,} bytes)" if len(value) > 32 else "")
    elif isinstance(value, bool | dict | list):
        value = json.dumps(value, ensure_ascii=False)
    return "" if value is None else harmless(str(value)).replace("\n", "\\n")


def missing_ranges(file: Mapping[str, Any]) -> str:
    """What a partial file lacks, as offsets and lengths, which is how F Prime asks for them."""
    holes = file.get("missing") or []
    listed = ", ".join(f"{end - begin} bytes at {begin}" for begin, end in holes[:5])
    return f"{listed}, and more" if len(holes) > 5 else listed or "the checksum of its END packet"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [min(max(map(len, column)), _WIDEST_PADDING) for column in zip(*lines, strict=True)]
    print("\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines))


class Advance(Protocol):
    def __call__(self, done: float, note: str = "") -> None: ...


@contextmanager
def progress(label: str, total: float) -> Iterator[Advance]:
    """A bar on a terminal, and nothing anywhere else."""
    if not sys.stderr.isatty():
        yield lambda done, note="": None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[note]}", markup=False),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(harmless(label), total=total, note="")
        yield lambda done, note="": bar.update(task, completed=done, note=note)
