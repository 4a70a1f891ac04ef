"""A whole file, laid out and checked before anything is stored."""

import asyncio
import hashlib
import io
import tempfile
from collections.abc import AsyncIterable, Iterator, Sequence
from typing import IO

from downrange_formats.errors import FormatError
from downrange_formats.fprime.packets import Data, add_checksum
from downrange_formats.fprime.products import Header, Layout, check_product
from downrange_runtime.errors import UnavailableError

BLOCK_BYTES = 2**20


class Spool:
    """In memory if it is small, and else in a temporary file."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.checksum, self.sha256 = 0, ""
        self.header: Header | None = None
        self.fault = ""
        """Why it is no product, if there is no `header`."""
        self._file: IO[bytes] = io.BytesIO()

    async def fill(self, pieces: AsyncIterable[Data], layouts: Sequence[Layout]) -> None:
        large = self.size > BLOCK_BYTES
        try:
            if large:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
            async for offset, content in pieces:
                if offset < self.size:
                    self._file.seek(offset)
                    self._file.write(content[: self.size - offset])
            if large:
                await asyncio.to_thread(self._examine, layouts)
            else:
                self._examine(layouts)
        except OSError as error:
            raise UnavailableError(f"Cannot write a temporary file: {error.strerror}") from None

    def blocks(self) -> Iterator[bytes]:
        self._file.seek(0)
        return iter(lambda: self._file.read(BLOCK_BYTES), b"")

    def close(self) -> None:
        self._file.close()

    def _examine(self, layouts: Sequence[Layout]) -> None:
        digest = hashlib.sha256()

        def summed() -> Iterator[bytes]:
            for block in self.blocks():
                digest.update(block)
                # Every block starts on a word.
                self.checksum = add_checksum(self.checksum, 0, block)
                yield block

        blocks = summed()
        try:
            self.header, _ = check_product(next(blocks, b""), blocks, self.size, layouts)
        except FormatError as error:
            self.fault = str(error)
            for _ in blocks:
                pass
        self.sha256 = digest.hexdigest()
