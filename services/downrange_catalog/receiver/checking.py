"""Joins a file's pieces and checks it, before anything is stored."""

import hashlib
import io
import tempfile
from collections.abc import AsyncIterable, Iterator, Sequence
from typing import IO

from downrange_formats.errors import FormatError
from downrange_formats.fprime.packets import Data, add_checksum
from downrange_formats.fprime.products import Header, ProductLayout, check_product, has_header
from downrange_runtime.errors import UnavailableError
from downrange_runtime.tasks import compute

BLOCK_BYTES = 2**20


class Spool:
    """A file's bytes: in memory if it is small, and otherwise in a temporary file."""

    def __init__(self, size: int, span: tuple[int, int] = (0, 0)) -> None:
        self.size, self._span = size, span
        self.checksum, self.span_checksum, self.sha256 = 0, 0, ""
        self.begins_as_product = False
        self.header: Header | None = None
        self.fault = ""
        """Why it is not a valid product, if there is no `header`."""
        self._file: IO[bytes] = io.BytesIO()

    async def fill(self, pieces: AsyncIterable[Data], layouts: Sequence[ProductLayout]) -> None:
        large = self.size > BLOCK_BYTES
        try:
            if large:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
            async for offset, content in pieces:
                if offset < self.size:
                    self._file.seek(offset)
                    self._file.write(content[: self.size - offset])
            await compute(not large, self._examine, layouts)
        except OSError as error:
            raise UnavailableError(f"Cannot write a temporary file: {error.strerror}") from None

    def blocks(self) -> Iterator[bytes]:
        self._file.seek(0)
        return iter(lambda: self._file.read(BLOCK_BYTES), b"")

    def close(self) -> None:
        self._file.close()

    def _examine(self, layouts: Sequence[ProductLayout]) -> None:
        digest = hashlib.sha256()

        def summed() -> Iterator[bytes]:
            for number, block in enumerate(self.blocks()):
                digest.update(block)
                begin, end = (max(0, each - number * BLOCK_BYTES) for each in self._span)
                self.span_checksum = add_checksum(self.span_checksum, begin, block[begin:end])
                # Every block starts at a multiple of four bytes, so its offset does not matter.
                self.checksum = add_checksum(self.checksum, 0, block)
                yield block

        blocks = summed()
        self.begins_as_product = has_header(head := next(blocks, b""), layouts)
        try:
            self.header, _ = check_product(head, blocks, self.size, layouts)
        except FormatError as error:
            self.fault = str(error)
            for _ in blocks:
                pass
        self.sha256 = digest.hexdigest()
