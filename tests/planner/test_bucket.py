"""A bucket on its own, from Python."""

import subprocess
import sys

import pytest

from downrange_buckets import Bucket


def test_a_higher_priority_takes_the_room_of_a_lower():
    tank = Bucket("tank", 100, [Bucket("urgent"), Bucket("bulk")])
    tank["bulk"].add(90)
    tank["urgent"].set_flow(2)
    tank.advance(20)
    assert (tank["urgent"].volume, tank["bulk"].volume, tank.time) == (40, 60, 20)
    assert (tank["bulk"].rate, tank.rate, tank.totals["overwritten"]) == (-2, 0, 30)


def test_a_maximum_may_move():
    alone = Bucket(maximum=10)
    alone.set_flow(5)
    alone.set_maximum(10, rate=1)
    alone.advance(10)
    assert (alone.volume, alone.totals["refused"]) == (20, 30)
    alone.set_maximum(20, rate=-4)
    alone.advance(60)
    assert (alone.volume, alone.maximum) == (0, 0)
    alone.set_maximum(None)
    alone.advance(0.1)
    assert alone.volume == 0.5


def test_any_depth():
    leaf = root = Bucket("leaf")
    for depth in range(3000):
        root = Bucket(str(depth), 7 if depth == 1500 else None, [root])
    leaf.set_flow(1)
    root.advance(10)
    assert root.volume == root["leaf"].volume == 7


@pytest.mark.parametrize(
    "misuse",
    [
        lambda root: root.set_flow(1),
        lambda root: root["a"].add(-1),
        lambda root: root["a"].set_flow(float("nan")),
        lambda root: root["a"].move(1, Bucket()),
        lambda root: root.advance(-1),
        lambda root: Bucket(children=[root["a"]]),
    ],
)
def test_misuse_is_refused(misuse):
    with pytest.raises(ValueError):
        misuse(Bucket("root", 5, [Bucket("a")]))


def test_it_loads_nothing_else_of_ours():
    code = "import sys, downrange_buckets; print(*{m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert [each for each in loaded if each.startswith("downrange")] == ["downrange_buckets"]
