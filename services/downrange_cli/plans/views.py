"""The answers of the `plan` commands, for people."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from downrange_cli.output import cell, print_table, say
from downrange_formats.plans.units import format_bits, format_seconds
from downrange_formats.sizes import format_size
from downrange_formats.times import format_time

Answer: TypeAlias = Mapping[str, Any]

MOST_ROWS = 30
_BOOKS = ("generated", "downlinked", "refused", "overwritten", "deleted_unsent", "unsent", "peak")
_BITS = (*_BOOKS, "lost", "volume", "max_volume", "initial")
_SECONDS = ("mean_wait", "max_wait", "beg", "end", "idle", "caught_up", "duration", "offset")


def _value(key: str, value: Any) -> str:
    if value is None:
        return "-"
    if key in ("rate", "data_rate"):
        return format_bits(value, "bps")
    if key in _BITS:
        return format_bits(value) if value else "0"
    if key in _SECONDS:
        return format_seconds(value)
    return f"{value:.0%}" if key == "use" else format_time(value) if key == "start" else cell(value)


def _count(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def _table(header: Sequence[str], items: Sequence[Any], row: Callable[[Any], list[Any]]) -> None:
    if items:
        print()
        print_table(header, map(row, items[:MOST_ROWS]))
    if len(items) > MOST_ROWS:
        print(f"… and {len(items) - MOST_ROWS:,} more; --json has them all.")


def _verdict(total: Answer) -> str:
    fill = "" if total["peak_fill"] is None else f" ({total['peak_fill']:.1%} full)"
    peak = f"Peak {format_bits(total['peak'])}{fill} at {format_seconds(total['peak_at'])}."
    if not total["lost"]:
        return f"Nothing is lost. {peak}"
    first = format_seconds(total["first_loss"])
    return f"{format_bits(total['lost'])} is lost, first at {first}. {peak}"


def report(found: Answer) -> None:
    plan, bins = found["plan"], found["bins"]
    print(
        f"{cell(plan['name']) or 'Plan'}: {_count(plan['activities'], 'activity', 'activities')}, "
        f"{format_seconds(plan['duration'])} long, recorder {format_bits(plan['max_volume'])}, "
        f"link {format_bits(plan['data_rate'], 'bps')}."
    )
    print(_verdict(found["total"]), end="\n\n")
    rows = [*bins, *(each | {"name": f"({each['name']})"} for each in found["groups"])]
    keys = (*_BOOKS, "mean_wait", "max_wait")
    print_table(
        ("bin", "name", *(key.replace("_", " ") for key in keys)),
        (
            [each.get("bin"), each.get("name", "(total)"), *(_value(k, each.get(k)) for k in keys)]
            for each in [*rows, found["total"]]
        ),
    )
    _table(
        ("loss", "bin", "from", "to", "volume"),
        found["losses"],
        lambda each: [
            each["kind"].replace("_", " "),
            bins[each["bin"]]["name"],
            *(_value(key, each[key]) for key in ("beg", "end", "volume")),
        ],
    )
    _table(
        ("pass", "from", "to", "volume", "use", "idle", "caught up", "by bin"),
        found["passes"],
        lambda each: [
            f"{each['id']} {each['name']}".strip(),
            format_seconds(each["beg"]),
            format_seconds(each["end"]) if each["finished"] else "unfinished",
            *(_value(key, each[key]) for key in ("volume", "use", "idle", "caught_up")),
            ", ".join(
                f"{own['name']} {format_bits(bits)}"
                for own, bits in zip(bins, each["bins"], strict=True)
                if bits
            ),
        ],
    )
    _table(("activity", "does not run, because"), list(found["not_run"].items()), list)
    if found["at"]:
        print()
        print_table(
            ("at", "bin", "on board, bits", "on the ground, bits"),
            (
                [format_seconds(each["t"]), own["name"], f"{onboard:,.15g}", f"{ground:,.15g}"]
                for each in found["at"]
                for own, onboard, ground in zip(bins, each["onboard"], each["ground"], strict=True)
            ),
        )
    for name, profile in found.get("profiles", {}).items():
        _table(
            ("from", cell(name), "change a second"),
            list(zip(*profile.values(), strict=True)),
            lambda each: [format_seconds(each[0]), f"{each[1]:,.12g}", f"{each[2]:,.12g}"],
        )


def size(found: Answer) -> None:
    is_link, value = found["what"] == "link", found["value"]
    unit, option = ("bps", "--data-rate") if is_link else ("b", "--max-volume")
    bins = f"bin{'s' * (len(found['bins']) > 1)} {', '.join(map(str, found['bins']))}"
    if value is None:
        remedy = "more room, passes or deletes" if is_link else "a bin's own maximum raised"
        if found["changes"]:
            remedy += ", or --constant, which overrides the values that it sets itself"
        print(
            f"No {'link rate' if is_link else 'recorder'} is enough: at best, "
            f"{format_bits(found['lost_at_best'])} of {bins} is lost. The plan needs {remedy}."
        )
        return
    print(
        f"The {'lowest link rate' if is_link else 'smallest recorder'} that loses nothing from "
        f"{bins} is {format_bits(value, unit)} ({option} {value}). "
        f"The plan has {format_bits(found['given'], unit)}."
    )
    if found["changes"]:
        print(
            f"That is its value at the start: the plan sets it {_count(found['changes'], 'time')}. "
            "--constant holds one value throughout."
        )
    if found["deleted_unsent"]:
        print(f"The plan itself still deletes {format_bits(found['deleted_unsent'])} unsent.")


def submitted(found: Answer) -> None:
    print(f"Stored {cell(found['name'])}, revision {found['revision']}. {_verdict(found['total'])}")
    if pending := sum(found["options"].get("pending", ())):
        print(f"It starts with the {format_bits(pending)} that the catalog has pending.")
    for warning in found.get("warnings", ()):
        say(warning)


def _revisions(revisions: Sequence[Answer]) -> None:
    print_table(
        ("vehicle", "plan", "revision", "submitted", "activities", "length", "downlinked", "lost"),
        (
            [
                *(each[key] for key in ("vehicle", "name", "revision")),
                _moment(each["submitted"]),
                f"{each['plan']['activities']:,}",
                format_seconds(each["plan"]["duration"]),
                *(_value(key, each["total"][key]) for key in ("downlinked", "lost")),
            ]
            for each in revisions
        ),
    )


def plans(found: Answer) -> None:
    _revisions(found["plans"])
    if not found["plans"]:
        say("There are no plans. `downrange plan submit` stores one.")


def shown(found: Answer) -> None:
    _revisions(found["revisions"][-MOST_ROWS:])
    print(f"\nRevision {found['revision']}")
    report(found)


def deleted(found: Answer) -> None:
    print(f"Deleted {cell(found['name'])} and its {_count(found['revisions'], 'revision')}.")


def comparison(found: Answer) -> None:
    from downrange_buckets.report import BIN_SETTINGS

    def rows(what: str, changes: Answer) -> list[list[str]]:
        return [
            [what, key.replace("_", " "), *(_value(key, each) for each in pair)]
            for key, pair in changes.items()
        ]

    sides = [f"{cell(found[side]['name'])} {found[side]['revision']}" for side in ("old", "new")]
    activities = found["activities"]
    edits = rows("plan", found["plan"])
    edits += ([f"activity {e['id']}", "added", "-", e["type"]] for e in activities["added"])
    edits += ([f"activity {e['id']}", "removed", e["type"], "-"] for e in activities["removed"])
    edits += (r for e in activities["changed"] for r in rows(f"activity {e['id']}", e["changes"]))
    effects = rows("total", found["total"])
    for each in (*found["groups"], *found["bins"]):
        for key, pair in each["changes"].items():
            (edits if key in BIN_SETTINGS else effects).extend(rows(each["name"], {key: pair}))
    effects += (row for e in found["passes"] for row in rows(f"pass {e['id']}", e["changes"]))
    print(f"{_count(len(edits), 'change')}, {_count(len(effects), 'effect')}.")
    _table(("change", "", *sides), edits, list)
    _table(("effect", "", *sides), effects, list)


def play(found: Answer) -> None:
    print(
        f"{cell(found['name'])}, revision {found['revision']}: {found['state']} at "
        f"{format_seconds(found['t'])} of {format_seconds(found['duration'])}, "
        f"speed {found['speed']:g}."
    )
    if found.get("passes"):
        print()
        passes(found)


def _moment(time: int | None) -> str:
    return "" if time is None else format_time(time)[:19] + "Z"


def _pass_name(activity: int, name: str) -> str:
    return f"{activity} {name}".strip()


def forecast(found: Answer) -> None:
    products = found["products"]
    if not found["built"]:
        say("The vehicle's catalog is not built: use `downrange catalog build`.")
        return
    if not found["follows_plans"]:
        say("The vehicle's settings have `follow_plans: false`, so no plan brings anything down.")
    names = {each["id"]: _pass_name(each["id"], each["name"]) for each in found["passes"]}
    arriving = sum(each["arrives"] is not None for each in products)
    print(f"{arriving:,} of {_count(len(products), 'pending product')} will be on the ground.")
    _table(
        ("pass", "from", "to", "volume", "products"),
        found["passes"],
        lambda each: [
            names[each["id"]],
            *(_moment(each[key]) for key in ("beg", "end")),
            format_size(each["bytes"]),
            f"{each['products']:,}",
        ],
    )

    def arrives(each: Answer) -> str:
        if each["arrives"] is None and each["earliest"] is not None:
            return "not in this plan: new data in higher bins takes its place"
        return _moment(each["arrives"]) or "not in this plan"

    _table(
        ("file", "priority", "bin", "to send", "pass", "arrives"),
        products,
        lambda each: [
            *(each[key] for key in ("file", "priority", "bin")),
            format_size(each["remaining"]),
            names.get(each["pass"]),
            arrives(each),
        ],
    )


def passes(found: Answer) -> None:
    if not found["passes"]:
        say("There are no passes. `downrange plan play` opens them, if the catalog is built.")
        return

    def volumes(each: Answer) -> list[str]:
        return [f"{each['predicted']:,}", f"{each['actual']:,}"]

    rows = []
    for each in found["passes"]:
        which = [each["plan"], _pass_name(each["activity"], each["name"]), _moment(each["beg"])]
        rows.append([*which, each["state"], f"{each['products']:,}", "all", *volumes(each)])
        used = [own for own in each["bins"] if own["predicted"] or own["actual"]]
        rows += ([*[""] * 5, own["name"], *volumes(own)] for own in used)
    print_table(
        ("plan", "pass", "from", "state", "products", "bin", "predicted B", "actual B"), rows
    )
    for each in found["passes"]:
        if each["reason"]:
            print(f"Pass {each['activity']}: {cell(each['reason'])}")
