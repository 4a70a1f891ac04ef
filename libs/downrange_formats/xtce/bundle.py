"""Several XTCE files as the one blob that is registered and stored: a zip archive of them."""

import io
import zipfile
import zlib
from collections.abc import Mapping

from downrange_formats.errors import FormatError
from downrange_formats.limits import MAX_XTCE_BYTES

MAX_FILES = 2_000
SUFFIXES = (".xml", ".xtce")
_MAGIC = b"PK\x03\x04"
_DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError)


def bundle(files: Mapping[str, bytes]) -> bytes:
    """The same files give the same bytes, and so the same version. One file stays as it is."""
    if len(files) == 1:
        return next(iter(files.values()))
    _check(len(files), sum(map(len, files.values())))
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name in sorted(files):
            entry = zipfile.ZipInfo(name)
            entry.create_system, entry.external_attr = 3, 0o644 << 16
            archive.writestr(entry, files[name])
    return packed.getvalue()


def is_bundle(content: bytes) -> bool:
    return content.startswith(_MAGIC)


def unbundle(content: bytes) -> dict[str, bytes]:
    """Each file by its name. A lone document has the name ''."""
    if not is_bundle(content):
        return {"": content}
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # macOS adds a hidden twin of each file.
            own = [e for e in archive.infolist() if not (e.is_dir() or "__MACOSX/" in e.filename)]
            _check(len(own), sum(each.file_size for each in own))
            if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in own):
                raise ValueError("only the usual compression, deflate, is read")
            return {each.filename: archive.open(each).read(each.file_size) for each in own}
    except FormatError:
        raise
    except _DAMAGED as error:
        raise FormatError(f"the zip archive of XTCE files cannot be read: {error}") from None


def _check(count: int, size: int) -> None:
    if not 0 < count <= MAX_FILES:
        raise FormatError(f"the XTCE has {count:,} files; it must have 1 to {MAX_FILES:,}")
    if size > MAX_XTCE_BYTES:
        raise FormatError(f"the XTCE has {size:,} bytes; the limit is {MAX_XTCE_BYTES:,}")
