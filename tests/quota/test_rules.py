import pytest

from downrange.store_messages import QuotaState
from downrange.store_paths import is_within, split
from downrange_files.layout import bucket_of, bucket_ranges
from downrange_formats.errors import FormatError
from downrange_quota.rules import Alarm, review, shortfall, step_up


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("/a/../b", "'..'"),
        ("/a/.", "'.'"),
        ("/a//b", "empty part"),
        ("/a/", "empty part"),
        ("", "empty part"),
        ("/a\n", r"U\+000A"),
        ("/a\x00b", r"U\+0000"),
        ("/a\x9b", r"U\+009B"),
        ("/a\udcff", "UTF-8"),
        ("/a" * 65, "64 levels"),
        ("/" + "é" * 128, "255 bytes"),
        (("/" + "a" * 255) * 16 + "/b", "4,096 bytes"),
    ],
    ids=lambda value: ascii(value[:12]),
)
def test_a_bad_path_is_refused_with_its_cause(path, cause):
    with pytest.raises(FormatError, match=cause):
        split(path)


def test_paths_at_the_limits_pass():
    assert len(split("/a" * 64)) == 64
    assert len(split(("/" + "a" * 255) * 16)) == 16
    assert split("a/.../$b.%20") == ("a", "...", "$b.%20")
    assert is_within("/a/b", "/a") and is_within("/a", "/") and not is_within("/ab", "/a")


def test_buckets_are_sha1_and_ranges_cover_each_once():
    assert bucket_of("abc") == "a9993"
    assert bucket_ranges(3) == [("00000", "55554"), ("55555", "aaaa9"), ("aaaaa", "fffff")]


def state(quota, used, reserved=0):
    return QuotaState(path="/q", quota=quota, used=used, reserved=reserved, warn_percent=90)


@pytest.mark.parametrize(
    ("before", "growth", "is_new", "missing"),
    [
        pytest.param(state(100, 60), 40, True, 0, id="exactly-full"),
        pytest.param(state(100, 60), 41, True, 1, id="one-too-many"),
        pytest.param(state(100, 60, 30), 20, True, 10, id="reserved"),
        pytest.param(state(100, 150), -1, False, 0, id="shrinking-while-over"),
        pytest.param(state(0, 0), 0, True, 1, id="empty-file-and-no-quota"),
    ],
)
def test_shortfall(before, growth, is_new, missing):
    assert shortfall(before, growth, is_new=is_new) == missing


def test_each_alarm_sounds_once():
    alarm, heard = Alarm(), []
    steps = [(89, 0), (90, 0), (95, 1), (95, 1), (96, 0), (94, 0), (120, 0), (110, 0), (100, 0)]
    for used, refused in steps:
        alarm, events = review(alarm, state(100, used), refused=bool(refused))
        heard += [(used, each.removeprefix("quota.")) for each in events]
    assert heard == [
        (90, "warning"),
        (95, "exceeded"),
        (94, "cleared"),
        (120, "exceeded"),
        (100, "cleared"),
    ]


def test_damage_never_makes_a_size_negative():
    assert [step_up(10, -4), step_up(10, -40), step_up(0, 7)] == [-4, -10, 7]
