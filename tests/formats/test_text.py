import io

import pytest

from downrange_formats import text
from downrange_formats.errors import FormatError
from downrange_formats.text import decode_text, read_lines

SETTINGS = "name: Température\r\nunits: °C\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_recognised_with_or_without_a_mark(encoding, mark):
    assert decode_text((mark + SETTINGS).encode(encoding)) == SETTINGS


@pytest.mark.parametrize(
    "line", ["21 °C", "5 µm²", "Größe", "créée à Orléans", "pressão", "1\xa0234,5 €", "«Été»"]
)
def test_western_text_in_windows_1252_needs_no_option(line):
    assert decode_text(line.encode("cp1252")) == line


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("Режим", "cp1251"), ("Б", "cp1251"), ("温度", "gbk"), ("モード", "cp932"), ("온도", "cp949")],
)
def test_other_code_pages_must_be_named(word, encoding):
    data = f"a: 1\nb: {word}\n".encode(encoding)
    with pytest.raises(FormatError, match=r"line 2: .*--encoding"):
        decode_text(data)
    assert decode_text(data, encoding) == f"a: 1\nb: {word}\n"


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (b"a\n\xc3\xa9t\xe9\n", None, "line 2: .* is not UTF-8"),
        (b"\xef\xbb\xbfa\rb\r\xb0C", None, "line 3: .* is not valid utf-8"),
        ("a\nb".encode("utf-16")[:-1], None, "line 2: .* is not valid utf-16"),
        (b"a", "klingon", "--encoding 'klingon' is not known"),
        (b"a", "zip", "--encoding 'zip' is not known"),
    ],
)
def test_bad_text_is_refused_with_its_line(data, encoding, message):
    with pytest.raises(FormatError, match=message):
        decode_text(data, encoding)


def test_a_mark_outranks_the_named_encoding():
    assert decode_text("é".encode("utf-8-sig"), "cp1251") == "é"


def test_blocks_hold_whole_lines(monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 3)
    blocks = read_lines(io.BytesIO("ab\r\né\rlast".encode()))
    assert list(blocks) == [(1, b"ab\r\n"), (2, "é\r".encode()), (3, b"last\n")]


def test_an_endless_line_is_refused():
    with pytest.raises(FormatError, match="line 2: the line is longer than"):
        list(read_lines(io.BytesIO(b"a\n" + b"x" * 13 * 2**20)))
