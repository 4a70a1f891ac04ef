"""The answers of the `plan` commands, for people."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from downrange_cli.output import cell, print_table, say
from downrange_formats.plans.units import format_bits, format_seconds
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


def counted(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def table(header: Sequence[str], items: Sequence[Any], row: Callable[[Any], list[Any]]) -> None:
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
        f"{cell(plan['name']) or 'Plan'}: {counted(plan['activities'], 'activity', 'activities')}, "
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
    table(
        ("loss", "bin", "from", "to", "volume"),
        found["losses"],
        lambda each: [
            each["kind"].replace("_", " "),
            bins[each["bin"]]["name"],
            *(_value(key, each[key]) for key in ("beg", "end", "volume")),
        ],
    )
    table(
        ("pass", "from", "to", "volume", "use", "idle", "caught up", "by bin"),
        found["passes"],
        lambda each: [
            pass_name(each),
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
    by_reason: dict[str, list[str]] = {}
    for identity, reason in found["not_run"].items():
        by_reason.setdefault(reason, []).append(identity)
    table(
        ("activity", "does not run, because"),
        list(by_reason.items()),
        lambda e: [", ".join(e[1][:3]) + f" and {len(e[1]) - 3:,} more" * (len(e[1]) > 3), e[0]],
    )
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
        table(
            ("from", cell(name), "change a second"),
            list(zip(*profile.values(), strict=True)),
            lambda each: [format_seconds(each[0]), f"{each[1]:,.12g}", f"{each[2]:,.12g}"],
        )


def size(found: Answer) -> None:
    _size(found)
    if found["worst"]:
        print(f"The worst {counted(len(found['worst']), 'pass', 'passes')} to miss:")
        table(
            ("pass", "from", "to"),
            found["worst"],
            lambda each: [pass_name(each), *(format_seconds(each[key]) for key in ("beg", "end"))],
        )
    elif found["miss"] and found["value"] is not None:
        print(f"Missing {counted(found['miss'], 'pass', 'passes')} in a row asks for no more.")
    if found["if_freed"] is not None:
        enough = format_bits(found["if_freed"], "bps" if found["what"] == "link" else "b")
        print(
            "Sent data stays on the recorder until the plan deletes it. If the vehicle frees it "
            f"once it is sent, {enough} is enough: give --free-sent, or set `free_sent`."
        )


def _size(found: Answer) -> None:
    is_link, value = found["what"] == "link", found["value"]
    unit, option = ("bps", "--data-rate") if is_link else ("b", "--max-volume")
    bins = f"bin{'s' * (len(found['bins']) > 1)} {', '.join(map(str, found['bins']))}"
    if found["miss"]:
        bins += f", with any {counted(found['miss'], 'pass', 'passes')} missed in a row,"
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
            "That is its value at the start: the plan's activities set it "
            f"{counted(found['changes'], 'time')}. --constant holds one value throughout."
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
                moment(each["submitted"]),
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
    print(f"Deleted {cell(found['name'])} and its {counted(found['revisions'], 'revision')}.")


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
    print(f"{counted(len(edits), 'change')}, {counted(len(effects), 'effect')}.")
    table(("change", "", *sides), edits, list)
    table(("effect", "", *sides), effects, list)


def moment(time: int | None) -> str:
    return "" if time is None else format_time(time)[:19] + "Z"


def pass_name(each: Answer, key: str = "id") -> str:
    station = each.get("station") and f"({each['station']})"
    return " ".join(filter(None, (str(each[key]), each["name"], station)))
