"""Between local files and the ground store."""

import os
import uuid
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from downrange.store_messages import Node
from downrange.store_paths import child, clean, is_within, split
from downrange_formats.errors import FormatError
from downrange_runtime.errors import DownrangeError, RefusedError
from downrange_runtime.tasks import run_together

if TYPE_CHECKING:
    from downrange.store import Store

T = TypeVar("T")
Progress = Callable[[int, int], None]
"""It is given the bytes done and the bytes in all."""

_AT_ONCE = 6
_READ_BYTES = 2**20
_MAX_LINKS = 16


@dataclass
class Transfer:
    files: int = 0
    bytes: int = 0
    skipped: list[dict[str, str]] = field(default_factory=list)
    """The `path` of each thing that was left out, and the `reason`."""

    def skip(self, path: object, reason: str) -> None:
        self.skipped.append({"path": str(path), "reason": reason})


def checked(path: str) -> str:
    """Before it becomes a URL, in which `..` would quietly lead somewhere else."""
    try:
        return clean(path)
    except FormatError as error:
        raise RefusedError(str(error), code="invalid") from None


async def exactly(
    chunks: AsyncIterable[bytes], size: int | None, path: str
) -> AsyncIterator[bytes]:
    """Holds the last chunk back until it is known that no more follows."""
    seen, held = 0, b""
    async for chunk in chunks:
        seen += len(chunk)
        if size is not None and seen >= size:
            held += chunk
            if seen > size:
                break
        else:
            yield chunk
    if size not in (None, seen):
        raise RefusedError(
            f"The content for {path} does not have the {size:,} bytes that it had at the start. "
            "Is it still being written?",
            code="incomplete",
        )
    yield held


async def _each(items: Sequence[T], work: Callable[[T], Awaitable[object]]) -> None:
    remaining = iter(items)

    async def worker() -> None:
        for item in remaining:
            await work(item)

    await run_together(*(worker() for _ in range(_AT_ONCE)))


def _counter(result: Transfer, total: int, progress: Progress | None) -> Callable[[bytes], bytes]:
    def count(chunk: bytes) -> bytes:
        result.bytes += len(chunk)
        if progress:
            progress(result.bytes, total)
        return chunk

    return count


async def put(
    store: "Store", local: Path, path: str, recursive: bool, progress: Progress | None
) -> Transfer:
    result, files, empty = Transfer(), [(local, path)], list[str]()
    if local.is_dir():
        if not recursive:
            raise RefusedError(f"{local} is a folder. Put it recursively.")
        files, empty = _survey(local, path, result)
    count = _counter(result, sum(source.stat().st_size for source, _ in files), progress)

    async def send(item: tuple[Path, str]) -> None:
        source, to = item
        with source.open("rb") as file:

            async def chunks() -> AsyncIterator[bytes]:
                while chunk := file.read(_READ_BYTES):
                    yield count(chunk)

            # A pipe reports a size of 0, which means unknown.
            await store.write(to, chunks(), size=os.fstat(file.fileno()).st_size or None)
        result.files += 1

    await _each(empty, store.mkdir)
    await _each(files, send)
    return result


def _survey(top: Path, path: str, result: Transfer) -> tuple[list[tuple[Path, str]], list[str]]:
    """The files and the folders without any. All names are checked before anything is sent."""
    files, empty, todo = list[tuple[Path, str]](), list[str](), [(top, path)]
    while todo:
        folder, container = todo.pop()
        before = len(files) + len(todo)
        for entry in sorted(folder.iterdir()):
            if entry.is_file():
                files.append((entry, checked(child(container, entry.name))))
            elif entry.is_symlink():
                result.skip(entry, "it is a link, and not to a file")
            elif entry.is_dir():
                todo.append((entry, checked(child(container, entry.name))))
            else:
                result.skip(entry, "it is not a regular file")
        if len(files) + len(todo) == before:
            empty.append(container)
    return files, empty


async def get(
    store: "Store", path: str, local: Path, recursive: bool, progress: Progress | None
) -> Transfer:
    result, top = Transfer(), await store.stat(path)
    for _ in range(_MAX_LINKS):
        top = await store.stat(top.target) if top.target else top
    files = [(top, local)]
    if top.kind == "container":
        if not recursive:
            raise RefusedError(f"{path} is a container. Get it recursively.", code="conflict")
        files = await _lay_out(store, top.path, local, result)
    count = _counter(result, sum(node.size for node, _ in files), progress)

    async def fetch(item: tuple[Node, Path]) -> None:
        node, target = item
        if target.is_dir() and not target.is_symlink():
            raise RefusedError(f"{target} is a folder, and {node.path} is a file.")
        # A device or a pipe that the user names, as /dev/null, must not be replaced.
        is_special = target == local and target.exists() and not target.is_file()
        # A rename never leaves half a file, and replaces a symbolic link without following it.
        partial = target if is_special else target.with_name(f".downrange-{uuid.uuid4().hex}")
        try:
            with partial.open("wb" if is_special else "xb") as file:
                async for chunk in store.stream(node.path):
                    file.write(count(chunk))
            if not is_special:
                partial.replace(target)
        except OSError as error:
            raise DownrangeError(f"Cannot write {target}: {error.strerror}") from None
        finally:
            if not is_special:
                partial.unlink(missing_ok=True)
        result.files += 1

    await _each(files, fetch)
    return result


async def _lay_out(
    store: "Store", path: str, folder: Path, result: Transfer
) -> list[tuple[Node, Path]]:
    """Make the folders, and say where each file goes."""
    folder.mkdir(parents=True, exist_ok=True)
    inside, files = folder.resolve(), []
    async for node in store.walk(path):
        target = folder.joinpath(*split(node.path)[len(split(path)) :])
        checked = target if node.kind == "container" else target.parent
        if not is_within(node.path, path) or not checked.resolve().is_relative_to(inside):
            raise RefusedError(f"{target} leads out of {folder}, so nothing is written there.")
        if node.kind == "container":
            target.mkdir(exist_ok=True)
        elif node.kind == "link":
            result.skip(node.path, f"it is a link to {node.target}")
        elif node.outside:
            result.skip(node.path, "its bytes lie in an outside store")
        elif node.modified is None:
            result.skip(node.path, "its content was deleted or lost")
        else:
            files.append((node, target))
    return files
