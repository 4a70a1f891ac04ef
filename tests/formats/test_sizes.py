import pytest

from downrange_formats.errors import FormatError
from downrange_formats.sizes import format_size, parse_size


def test_sizes():
    texts = 0, "12", "7B", "1.5 kB", "5MB", "2GiB"
    assert list(map(parse_size, texts)) == [0, 12, 7, 1_500, 5_000_000, 2**31]
    assert list(map(format_size, (999, 1_500, 2**31))) == ["999 B", "1.5 kB", "2.1 GB"]


@pytest.mark.parametrize("text", ["", "-1", -1, "5Mb", "1e3", 1.5, True, "99999999PB"])
def test_what_is_no_size(text):
    with pytest.raises(FormatError, match="is not a size"):
        parse_size(text)
