"""The answers about plays, forecasts and passes, for people."""

from downrange_cli.output import cell, print_table, say
from downrange_cli.plans.views import Answer, counted, moment, pass_name, table
from downrange_formats.plans.units import format_bits, format_seconds
from downrange_formats.sizes import format_size

_MOST_GAPS = 5


def play(found: Answer) -> None:
    where = f"at {format_seconds(found['t'])} of {format_seconds(found['duration'])}"
    if found["state"] == "waiting":
        where = f"until {moment(found['start'])}"
    clock = "live" if found.get("live") else f"speed {found['speed']:g}"
    print(
        f"{cell(found['name'])}, revision {found['revision']}: {found['state']} {where}, {clock}."
    )
    for warning in found.get("warnings", ()):
        say(warning)
    if found.get("passes"):
        print()
        passes(found)


def forecast(found: Answer) -> None:
    products = found["products"]
    if not found["built"]:
        say(
            "The vehicle's catalog is not built: use `downrange catalog build`, or "
            "`catalog load` if its directories are not here."
        )
        return
    if not found["follows_plans"]:
        say("The vehicle's settings have `follow_plans: false`, so no plan brings anything down.")
    names = {each["id"]: pass_name(each) for each in found["passes"]}
    arriving = sum(each["arrives"] is not None for each in products)
    print(f"{arriving:,} of {counted(len(products), 'pending product')} will be on the ground.")
    for key, verb in ("slipped_from", "slipped"), ("overwritten", "will be overwritten"):
        if number := sum(each[key] is not None for each in products):
            print(f"{counted(number, 'product')} {verb}.")
    table(
        ("pass", "from", "to", "volume", "products"),
        found["passes"],
        lambda each: [
            names[each["id"]],
            *(moment(each[key]) for key in ("beg", "end")),
            format_size(each["bytes"]),
            f"{each['products']:,}",
        ],
    )
    table(
        ("file", "priority", "bin", "to send", "pass", "arrives"),
        # What has gone wrong comes first, since a long list is cut.
        sorted(products, key=lambda each: (not each["overwritten"], not each["slipped_from"])),
        lambda each: [
            *(each[key] for key in ("file", "priority", "bin")),
            format_size(each["remaining"]),
            names.get(each["pass"]),
            _arrival(each),
        ],
    )
    table(
        ("loss", "bin", "from", "to", "volume"),
        found["losses"],
        lambda each: [
            each["kind"].replace("_", " "),
            each["bin"],
            *(moment(each[key]) for key in ("beg", "end")),
            format_bits(each["volume"]),
        ],
    )


def _arrival(product: Answer) -> str:
    said = moment(product["arrives"]) or "not in this plan"
    if product["overwritten"]:
        said = f"never: it is overwritten at {moment(product['overwritten'])}"
    elif product["arrives"] is None and product["earliest"] is not None:
        said += ": new data in higher bins takes its place"
    was = product["slipped_from"]
    return f"{said}; slipped from pass {pass_name(was, 'pass')}" if was else said


def passes(found: Answer) -> None:
    def volumes(each: Answer) -> list[str]:
        return [f"{each['predicted']:,}", f"{each['actual']:,}"]

    rows = []
    for each in found["passes"]:
        which = [each["plan"], pass_name(each, "activity"), moment(each["beg"])]
        rows.append([*which, each["state"], f"{each['products']:,}", "all", *volumes(each)])
        used = [own for own in each["bins"] if own["predicted"] or own["actual"]]
        rows += ([*[""] * 5, own["name"], *volumes(own)] for own in used)
    if rows:
        print_table(
            ("plan", "pass", "from", "state", "products", "bin", "predicted B", "actual B"), rows
        )
    else:
        say("There are no passes. `downrange plan play` opens them.")
    for each in found["passes"]:
        for remark in _remarks(each):
            print(f"Pass {each['activity']}: {cell(remark)}")
    table(
        ("unplanned", "received", "bytes", "state"),
        found.get("unplanned", [])[::-1],
        lambda each: [
            each["file"] or "(no name yet)",
            moment(each["time"]),
            f"{each['bytes']:,}",
            "stored" if each["stored"] else "a part",
        ],
    )


def _remarks(report: Answer) -> list[str]:
    said = [report["reason"]] if report["reason"] else []
    if report["files"]:
        said.append(f"{counted(report['files'], 'other file')}.")
    if signal := report["telemetry"]:
        span = f" from {moment(signal['first'])} to {moment(signal['last'])}" * bool(
            signal["first"]
        )
        lost = signal["lost_frames"]
        frames = "" if lost is None else f", {counted(lost, 'lost frame')}"
        gaps = counted(signal["gap_count"], "gap")
        said.append(f"{counted(signal['packets'], 'packet')}{span}, {gaps}{frames}.")
        for gap in signal["gaps"][:_MOST_GAPS]:
            later = f", of which {gap['recovered']:,} came later" if gap["recovered"] else ""
            said.append(
                f"APID {gap['apid']} lacked {counted(gap['missing'], 'packet')} after "
                f"{moment(gap['beg'])}{'; a later dump filled it' if gap['filled'] else later}."
            )
    said += (
        f"{each['name']} at the {each['moment']}: {each['state'].replace('_', ' ')}. "
        f"{each['detail'] or ''}".strip()
        for each in report["commands"]
        if each["state"] != "completed"
    )
    return said
