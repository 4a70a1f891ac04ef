"""Reading the files of the configured directories. It all blocks, so call it in a thread."""

import errno
import os
import stat
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

from downrange_catalog.sender.order import FULL, Catalog, Product, Rejection, as_text
from downrange_formats.errors import FormatError
from downrange_formats.fprime.packets import MAX_FILE_BYTES, add_checksum
from downrange_formats.fprime.products import ProductLayout, check_product

BLOCK_BYTES = 2**20
# Timestamps are coarse, so a file this new can change again and keep the same ones.
_SETTLED_NS = 2 * 10**9
_RECHECKS_PER_LOOK = 500
# A symbolic link could lead out of the directory, and opening a pipe would block.
_SAFELY = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK


def read_file(
    directory: str, name: str, layouts: Sequence[ProductLayout], opened: int | None = None
) -> Product | Rejection:
    """`opened` is the directory's descriptor, which saves resolving its path for each file."""
    signature = None
    try:
        descriptor = os.open(name if opened else f"{directory}/{name}", _SAFELY, dir_fd=opened)
        try:
            status = os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode):
                raise FormatError("not a regular file")
            size, signature = status.st_size, _signature(status)
            if size > MAX_FILE_BYTES:
                raise FormatError("the file is too large: file packets carry less than 4 GiB")
            head = os.read(descriptor, min(size, BLOCK_BYTES))
            rest = _blocks(descriptor, len(head), size) if len(head) < size else ()
            header, crc = check_product(head, rest, size, layouts)
        finally:
            os.close(descriptor)
    except OSError as error:
        return Rejection(directory, name, _cause(error))
    except FormatError as error:
        settled = abs(time.time_ns() - status.st_ctime_ns) > _SETTLED_NS
        return Rejection(directory, name, str(error), signature if settled else None)
    container, made = header.id, header.time
    return Product(
        header.priority,
        made,
        container,
        as_text(name),
        directory,
        name,
        size,
        f"{container:x}-{made:x}-{header.crc:08x}{crc:08x}",
        header.state == header.layout.transmitted,
        signature,
    )


class OpenProduct:
    """A product's file, open for sending. It raises `OSError` if it is no longer that product."""

    def __init__(self, product: Product) -> None:
        path = f"{product.directory}/{product.name}"
        self._descriptor, self._size = os.open(path, _SAFELY), product.size
        self.checksum = 0
        self.block, self.block_offset = b"", 0
        try:
            if _signature(os.fstat(self._descriptor)) != product.signature:
                raise OSError(errno.ESTALE, "the file has changed")
            for offset in reversed(range(0, self._size, BLOCK_BYTES)):
                self.load(offset)
                self.checksum = add_checksum(self.checksum, offset, self.block)
        except OSError:
            self.close()
            raise

    def load(self, offset: int) -> None:
        wanted = min(BLOCK_BYTES, self._size - offset)
        self.block, self.block_offset = os.pread(self._descriptor, wanted, offset), offset
        if len(self.block) < wanted:
            raise OSError(errno.ESTALE, "the file has changed")

    def close(self) -> None:
        os.close(self._descriptor)


@dataclass(slots=True)
class Findings:
    found: list[Product | Rejection] = field(default_factory=list)
    gone: list[tuple[str, str]] = field(default_factory=list)


class Directory:
    """Looks for changes by polling, which also works on network file systems."""

    def __init__(self, path: str, layouts: Sequence[ProductLayout]) -> None:
        self.path, self._layouts = path, layouts
        self._listed: int | None = None
        self._to_recheck: list[str] = []

    def look(
        self, products: Mapping[str, Product], rejected: Mapping[str, Rejection], room: int
    ) -> Findings:
        look = Findings()
        try:
            names = self._names_if_changed()
        except OSError as error:
            self._listed = None
            look.gone = [(self.path, name) for name in (*products, *rejected) if name]
            reason = f"the directory cannot be read: {error.strerror}"
            look.found = [Rejection(self.path, "", reason)]
            return look
        unread: list[str] = []
        if names is not None:
            look.gone = [(self.path, name) for name in (*products, *rejected) if name not in names]
            unread = [name for name in names if name not in products and name not in rejected]
        # Overwriting a file does not change its directory, so check a few files on each poll.
        if not self._to_recheck:
            self._to_recheck = [*products, *rejected]
        turn = {*self._to_recheck[-_RECHECKS_PER_LOOK:]}
        del self._to_recheck[-_RECHECKS_PER_LOOK:]
        for each in list(rejected.values()):
            if each.signature is None or (room and each.reason == FULL):
                turn.add(each.name)
        for name in turn:
            known = products.get(name) or rejected.get(name)
            if name and known and (names is None or name in names) and self._differs(known, room):
                unread.append(name)
        look.found = self._read(unread) if unread else []
        return look

    def _read(self, names: list[str]) -> list[Product | Rejection]:
        with ExitStack() as closing:
            opened = None
            # If the directory has just been removed, reading each file reports that.
            with suppress(OSError):
                opened = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
                closing.callback(os.close, opened)
            return [read_file(self.path, name, self._layouts, opened) for name in names]

    def _differs(self, known: Product | Rejection, room: int) -> bool:
        if room and isinstance(known, Rejection) and known.reason == FULL:
            return True
        try:
            return _signature(os.lstat(f"{self.path}/{known.name}")) != known.signature
        except OSError:
            return True

    def _names_if_changed(self) -> dict[str, None] | None:
        status = os.stat(self.path)  # noqa: PTH116
        if _signature(status) == self._listed:
            return None
        settled = abs(time.time_ns() - status.st_ctime_ns) > _SETTLED_NS
        self._listed = _signature(status) if settled else None
        with os.scandir(self.path) as entries:
            # Inode order is quickest to read, both from the disk and from the kernel's cache.
            files = sorted(entries, key=os.DirEntry.inode)
        return {each.name: None for each in files if not each.is_dir(follow_symlinks=False)}


def look_at(directories: list[Directory], catalog: Catalog) -> Findings:
    every = [
        each.look(catalog.products[each.path], catalog.rejected[each.path], catalog.room)
        for each in directories
    ]
    return Findings([f for e in every for f in e.found], [g for e in every for g in e.gone])


def _signature(status: os.stat_result) -> int:
    return hash((status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


def _blocks(descriptor: int, start: int, end: int) -> Iterator[bytes]:
    for offset in range(start, end, BLOCK_BYTES):
        yield os.pread(descriptor, min(BLOCK_BYTES, end - offset), offset)


def _cause(error: OSError) -> str:
    if error.errno == errno.ELOOP:
        return "a symbolic link: only files that lie in a configured directory are read"
    return f"the file cannot be read: {error.strerror}"
