import pytest

from downrange_formats.units import units_from_name
from downrange_ingest.rules.descriptions import describe
from downrange_ingest.rules.ends import infer_ends
from downrange_ingest.rules.slices import transactions
from downrange_telemetry.channels import Channel
from tests.ingest.store import samples_of

S = 10**6


@pytest.mark.parametrize(
    ("begs", "known", "ends"),
    [
        pytest.param([7], {}, [8], id="nothing-known-is-a-second"),
        pytest.param([0, 5], {}, [5, 10], id="until-the-next"),
        pytest.param([0, 0, 2, 2], {}, [2, 2, 4, 4], id="until-the-next-later"),
        pytest.param([0, 1, 2, 12, 13, 14], {}, [1, 2, 12, 13, 14, 15], id="ten-periods-is-no-gap"),
        pytest.param([0, 1, 2, 13, 14, 15], {}, [1, 2, 3, 14, 15, 16], id="over-ten-is-a-gap"),
        pytest.param([0, 1, 900], {}, [1, 2, 901], id="short-batch-with-a-gap"),
        pytest.param([-9, 10**9], {}, [-8, 10**9 + 1], id="clock-reset"),
        pytest.param([0, 600], {"steps": [2 * S] * 5}, [2, 602], id="learned-before"),
        pytest.param(range(0, 360, 60), {"steps": [S] * 5}, range(60, 420, 60), id="new-rate"),
        pytest.param([0, 1, 40], {"period": 3 * S}, [1, 4, 43], id="declared"),
    ],
)
def test_inferred_ends(begs, known, ends):
    samples = samples_of({"x": [(beg * S, None, 0) for beg in begs], "y": [(0, 3, 0)]})
    ended, _ = infer_ends(samples, lambda name: Channel(name, **known))
    assert ended.end.tolist() == [end * S for end in ends] + [3]


@pytest.mark.parametrize(
    ("name", "units"),
    [
        ("mc/motorTorque_Nm", "Nm"),
        ("bms/3/ltc.cellVoltage.1_V", "V"),
        ("vc/accel.x_m_s2", "m/s^2"),
        ("wheel_speed_rad_s", "rad/s"),
        ("Temp (°C)", "°C"),
        ("Temp [K]", "K"),
        ("pm/precharged", None),
        ("battery_voltage", None),
        ("TEMP_00", None),
        ("VALVE_V2", None),
        ("CELL[3]", None),
        ("V", None),
    ],
)
def test_units_from_a_name(name, units):
    assert units_from_name(name) == units


def test_a_channel_that_began_with_whole_numbers_becomes_a_float():
    whole = describe("x", 0b10, {})
    assert (whole["type"], describe("x", 0b11, whole)["type"]) == ("int", "float")


def test_scattered_samples_are_spread_over_transactions():
    def count(step, length):
        samples = samples_of({"x": [(t * step, t * step + length, 0) for t in range(10_000)]})
        parts = transactions(samples, 5_000)
        assert [t for part in parts for t in range(10_000)[part]] == list(range(10_000))
        return len(parts)

    # A microsecond a minute makes a real row and five synthetic ones for each sample.
    assert (count(S, S), count(60 * S, 1)) == (1, 11)
