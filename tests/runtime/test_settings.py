import pytest

from downrange import RefusedError
from downrange_formats.errors import FormatError
from downrange_formats.times import format_time, parse_duration, parse_time
from downrange_gateway.settings import GatewaySettings
from downrange_runtime.errors import address
from downrange_runtime.settings import load_settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_load_as_people_save_them(tmp_path, encoding):
    path = tmp_path / "settings.yaml"
    path.write_bytes("# é\r\ningest:\r\ngateway:\r\n  port: 8080\r\n".encode(encoding))
    assert load_settings(path).section(GatewaySettings).port == 8080


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("gatewey: {port: 1}", "unknown key 'gatewey' .the nearest known one is 'gateway'"),
        ("gateway: {prot: 1}", "unknown key 'gateway.prot' .the nearest known one is 'port'"),
        ("gateway: {port: many}", "gateway.port: Input should be a valid integer"),
        ("log: {}\nlog: {}", "line 2: the key 'log' stands twice"),
        ("log:\n\tlevel: info", "line 2"),
        ("- a", "valid dictionary"),
        ("a: !!python/name:os.system", "could not determine a constructor"),
    ],
)
def test_bad_settings_name_their_cause(tmp_path, text, cause):
    (tmp_path / "s.yaml").write_text(text)
    with pytest.raises(RefusedError, match=cause):
        load_settings(tmp_path / "s.yaml")


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("-5", -5),
        ("1970-01-02", 86_400_000_000),
        ("1970-002T00:00:00.000001Z", 86_400_000_001),
        ("1970-01-01 01:00:00.5+01:00", 500_000),
        ("1969-12-31T23:59:59.999999z", -1),
    ],
)
def test_times(text, time):
    assert parse_time(text) == parse_time(format_time(time)) == time


def test_durations():
    texts = "7", "250us", "1.5 s", "2m", "1d"
    assert list(map(parse_duration, texts)) == [7, 250, 1_500_000, 120_000_000, 86_400_000_000]


@pytest.mark.parametrize("text", ["", "1.5", "2025-366", "0001-01-01", "1 fortnight", True])
@pytest.mark.parametrize("parse", [parse_time, parse_duration])
def test_what_is_no_time_and_no_duration(parse, text):
    with pytest.raises(FormatError):
        parse(text)


def test_an_address_holds_no_password():
    assert address("mongodb://u:p/w@d@a:1,b:2/db?x=1") == "a:1,b:2"
