"""Random nested trees: bits are conserved, bounds hold, and fixed steps give the same result."""

import random
from fractions import Fraction

import numpy as np
import pytest

from downrange_buckets import Activity, Bin, Bucket, Plan, simulate
from downrange_buckets.plan import TYPES
from downrange_buckets.profiles import profile, volumes_at
from downrange_buckets.report import report
from tests.planner.stepped import Stepped

STEPS_A_SECOND = 100
# A step misplaces at most its own flows, of up to 30 a second in each bin, at each event.
TOLERANCE = 1.0


def random_bins(rng, depth=0, prefix="b"):
    return [
        Bin(
            f"{prefix}{n}",
            rng.choice([None, rng.randrange(0, 120)]),
            random_bins(rng, depth + 1, f"{prefix}{n}") if rng.random() < 0.5 - depth / 7 else (),
        )
        for n in range(rng.randint(1, 3))
    ]


def flatten(root):
    """The leaves, and every bin with its leaves' numbers, inner ones first."""
    leaves, nodes = [], []

    def visit(each):
        own = [at for child in each.bins for at in visit(child)]
        if not own:
            own = [len(leaves)]
            leaves.append(each)
        nodes.append((each, own))
        return own

    visit(root)
    return leaves, nodes


def stepped_for(leaves, nodes):
    return Stepped(len(leaves), [own for _, own in nodes], [each.maximum for each, _ in nodes])


def assert_conserved(books, held):
    came = books.get("added", 0) + books["generated"] + books["moved_in"]
    gone = ("refused", "overwritten", "overwritten_sent", "deleted_sent", "deleted_unsent")
    assert came - sum(books[each] for each in gone) - books["moved_out"] == pytest.approx(
        held, abs=1e-9
    )


@pytest.mark.parametrize("seed", range(60))
def test_a_tree_of_buckets(seed):
    rng, buckets = random.Random(seed), {}

    def build(each):
        buckets[each.name] = Bucket(each.name, each.maximum, map(build, each.bins))
        return buckets[each.name]

    shape = Bin("root", rng.randrange(30, 200), random_bins(rng))
    root, (leaves, nodes) = build(shape), flatten(shape)
    plain = stepped_for(leaves, nodes)
    for _ in range(30):
        at, group, amount = rng.randrange(len(leaves)), rng.randrange(len(nodes)), rng.randrange(60)
        leaf, choice = buckets[leaves[at].name], rng.random()
        if choice < 0.5:
            plain.flows[at] = rng.choice([0, rng.uniform(-15, 30), rng.randrange(-2, 4) * 10])
            leaf.set_flow(plain.flows[at])
        elif choice < 0.65:
            plain.link = rng.choice([0, 10, amount])
            root.set_link(plain.link)
        elif choice < 0.8:
            plain.limits[group], plain.slopes[group] = 2 * amount, rng.choice([0, 0, -10, 5.5])
            buckets[nodes[group][0].name].set_maximum(2 * amount, plain.slopes[group])
        elif choice < 0.9:
            sent_only = rng.random() < 0.5
            plain.take(at, amount, *(plain.sent, plain.unsent)[: 2 - sent_only])
            leaf.delete(amount, sent_only=sent_only)
        else:
            to, moved = rng.randrange(len(leaves)), plain.take(at, amount, plain.sent, plain.unsent)
            plain.unsent[to] += moved
            leaf.move(amount, buckets[leaves[to].name])
        plain.enforce(plain.sent, plain.unsent)
        seconds = rng.randrange(3)
        root.advance(seconds)
        for _ in range(seconds * STEPS_A_SECOND):
            plain.step(1 / STEPS_A_SECOND)

        for each in buckets.values():
            assert min(each.sent, each.unsent) >= 0
            assert each.maximum is None or each.volume <= each.maximum + 1e-12
            assert_conserved(each.totals, each.volume)
        for at, each in enumerate(buckets[each.name] for each in leaves):
            assert (each.sent, each.unsent, each.totals["downlinked"]) == pytest.approx(
                (plain.sent[at], plain.unsent[at], plain.ground[at]), abs=TOLERANCE
            )


@pytest.mark.parametrize("seed", range(40))
def test_a_plan_on_nested_bins(seed):
    rng, seconds = random.Random(seed), 40
    shape = Bin("onboard", rng.randrange(30, 300), random_bins(rng))
    leaves, nodes = flatten(shape)
    activities = [
        Activity(n, "PlaybackData", 10 * n, duration=rng.randint(1, 10)) for n in range(4)
    ]
    kinds = [kind for kind in TYPES if kind not in ("GenerateData", "PlaybackData")]
    for n in range(4, 34):
        kind = rng.choice([*kinds, *["GenerateData"] * 4])
        each = Activity(n, kind, rng.randrange(seconds), sent_only=rng.random() < 0.5)
        each.bin, each.new_bin = rng.randrange(len(leaves)), rng.randrange(len(leaves))
        each.volume, each.duration = rng.randrange(90), rng.randint(3, 9)
        each.rate = None if kind == "GenerateData" else rng.randrange(-10 * (kind == kinds[0]), 25)
        activities.append(each)
    result = simulate(Plan(seconds, activities, shape.bins, shape.maximum, 20))

    plain, standing, rate = stepped_for(leaves, nodes), [0] * len(leaves), 20
    for t in range(seconds):
        for each in (each for each in activities if each.offset == t):
            stores = plain.sent, plain.unsent
            if each.type == "ChangeDataGenerationRate":
                standing[each.bin] = each.rate
            elif each.type == "SetDataRate":
                rate = each.rate
            elif each.type == "DeleteData":
                plain.take(each.bin, each.volume, *stores[: 2 - each.sent_only])
            elif each.type == "ReprioritizeData":
                moved = plain.take(each.bin, each.volume, *stores)
                plain.unsent[each.new_bin] += moved
            elif each.type == "SetMaxVolume":
                plain.limits[[node for node, _ in nodes].index(leaves[each.bin])] = each.volume
            plain.enforce(*stores)
        found = volumes_at(result, t)
        held = [plain.held([at]) for at in range(len(leaves))]
        assert found["onboard"] == pytest.approx(held, abs=TOLERANCE)
        assert found["ground"] == pytest.approx(plain.ground, abs=TOLERANCE)
        running = [each for each in activities if each.offset <= t < each.offset + each.duration]
        plain.link = rate * any(each.type == "PlaybackData" for each in running)
        plain.flows = list(standing)
        for each in (each for each in running if each.type == "GenerateData"):
            plain.flows[each.bin] += float(Fraction(each.volume, each.duration))
        for _ in range(STEPS_A_SECOND):
            plain.step(1 / STEPS_A_SECOND)

    books = report(result)
    for each in books["total"], *books["bins"], *books["groups"]:
        assert_conserved(each, each["held"])
    assert sum(each["volume"] for each in books["losses"]) == pytest.approx(books["total"]["lost"])
    by_pass = np.sum([each["bins"] for each in books["passes"]], axis=0)
    assert by_pass == pytest.approx([each["downlinked"] for each in books["bins"]])
    for node, _ in nodes:
        volume = profile(result, f"{node.name}.volume")
        corners = np.append(volume.t, seconds)
        for before in True, False:
            values = volume.at(corners, before=before)
            assert values.min() >= -1e-9
            if node.maximum is not None:
                limit = profile(result, f"{node.name}.maxVolume").at(corners, before=before)
                assert (values <= limit + 1e-9).all()
