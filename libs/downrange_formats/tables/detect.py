"""Which kind of table a file is."""

import re
from typing import Literal

from downrange_formats.errors import FormatError
from downrange_formats.text import detect_encoding

TableFormat = Literal["csv", "jsonl", "parquet"]

_UNPACK = "unpack it first"
_AS_CSV = "save the sheet as CSV"
_CONVERT = "convert it to Parquet or CSV"
_NOT_READ = {
    b"PK\x03\x04": ("a zip archive", _UNPACK),
    b"\x1f\x8b\x08": ("compressed with gzip", _UNPACK),
    b"BZh91AY": ("compressed with bzip2", _UNPACK),
    b"\xfd7zXZ\x00": ("compressed with xz", _UNPACK),
    b"\x28\xb5\x2f\xfd": ("compressed with zstd", _UNPACK),
    b"7z\xbc\xaf\x27\x1c": ("a 7z archive", _UNPACK),
    b"\xd0\xcf\x11\xe0": ("an Excel workbook", _AS_CSV),
    b"\x89HDF\r\n": ("an HDF5 file", _CONVERT),
    b"ARROW1": ("an Arrow file", _CONVERT),
    b"SQLite format 3": ("an SQLite database", _CONVERT),
    b"%PDF-": ("a PDF document", "import the table that it was made from"),
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_JSON = re.compile(r'\s*(?:\[\s*)?\{\s*["}]|\s*\[\s*\]\s*\Z')


def detect_format(name: str, head: bytes) -> TableFormat | None:
    """From a file's first few kilobytes, then from its name. None is other binary data."""
    extension = name.lower().rpartition(".")[2]
    if head.startswith(b"PAR1") and (_CONTROL.search(head.decode("latin-1")) or len(head) == 4):
        return "parquet"
    if head.startswith(b"PK") and extension in ("xlsx", "xlsm", "ods"):
        raise FormatError(f"the file is a spreadsheet workbook: {_AS_CSV}")
    for magic, (kind, remedy) in _NOT_READ.items():
        if head.startswith(magic):
            raise FormatError(f"the file is {kind}: {remedy}")

    encoding, mark = detect_encoding(head)
    text = head[mark:].decode(encoding or "latin-1", "replace")
    if not text.strip(" \t\r\n"):
        raise FormatError("the file is empty: check the program that wrote it")
    # A packet's header nearly always holds a control byte, even if its data is text.
    noisy = len(_CONTROL.findall(text)) > len(text) / 50
    named_as_text = extension in ("csv", "tsv", "jsonl", "ndjson", "json")
    if _CONTROL.search(text, 0, 8) or (noisy and not named_as_text):
        return "parquet" if extension in ("parquet", "pq") else None
    if text.lstrip().lower().startswith(("<?xml", "<!doctype", "<html")):
        raise FormatError("the file is XML or HTML, not a table; an XTCE file goes after --xtce")
    if _JSON.match(text) or (extension in ("jsonl", "ndjson", "json") and "{" in text):
        return "jsonl"
    return "csv"
