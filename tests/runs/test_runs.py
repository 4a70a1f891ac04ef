"""Keeping runs, and what a run stands for."""

import asyncio
import io

import pyarrow as pa
import pytest

from downrange import RefusedError, Sample
from downrange.commands import ingest
from downrange.commands import runs as commands
from downrange_runtime.service import COMMAND_WORKERS
from tests.gateway.walking import holding, new_token

S = 10**6
ZERO = 1_772_366_400 * S  # 2026-03-01 at noon
SPAN = {"begin": ZERO - 2 * S, "end": ZERO + 3 * S, "zero": ZERO}


@pytest.fixture
def burn(http, vehicle):
    """The run `burn`, amid a channel whose values are the seconds from its zero."""
    samples = [{"beg": ZERO + n * S, "end": ZERO + (n + 1) * S, "val": n} for n in range(-5, 6)]
    top = f"/vehicles/{vehicle}"
    http.post(f"{top}/samples?stream=dump", json={"channels": {"x": samples}}).raise_for_status()
    http.post(f"{top}/runs", json={"name": "burn"} | SPAN).raise_for_status()


async def refusal(call):
    with pytest.raises(RefusedError) as caught:
        await call
    return caught.value.code


async def test_a_run_is_added_once_changed_and_deleted(client, vehicle, burn):
    runs = client.runs
    same = await runs.add(vehicle, "burn", **SPAN)
    assert await refusal(runs.add(vehicle, "burn", **SPAN, notes="other")) == "conflict"
    early = await runs.add(vehicle, "early", begin="2020-01-01", end="2020-01-02")
    assert early.zero == early.begin
    assert await runs.list(vehicle) == [early, same]
    assert await refusal(runs.set(vehicle, "burn", new_name="early")) == "conflict"
    assert await refusal(runs.set(vehicle, "burn", begin=SPAN["end"])) == "invalid"
    changed = await runs.set(vehicle, "burn", new_name="$b", zero=0, notes="$name")
    assert changed == same.model_copy(update={"name": "$b", "zero": 0, "notes": "$name"})
    assert await runs.delete(vehicle, "$b") == changed
    assert await runs.list(vehicle) == [early]
    assert len(await client.fetch(vehicle, "x")) == 11
    assert (await runs.add(vehicle, "$b", **SPAN)).notes == ""


async def test_a_repeated_request_gets_its_answer_again_and_spares_a_newer_run(
    client, vehicle, burn
):
    for command, fields in (
        (commands.CHANGE, {"name": "burn", "new_name": "old", "id": "1"}),
        (commands.DELETE, {"name": "old", "id": "2"}),
    ):
        first = await client.ask(command, vehicle=vehicle, **fields)
        newer = await client.runs.add(vehicle, fields["name"], begin=0, end=1)
        assert await client.ask(command, vehicle=vehicle, **fields) == first
        assert await client.runs.get(vehicle, fields["name"]) == newer


@pytest.mark.parametrize("name", ["", "a/b", " a", "a\n", "..", "\u202ea", "a" * 101])
async def test_a_name_that_no_address_could_hold_is_refused(client, vehicle, name):
    assert await refusal(client.runs.add(vehicle, name, **SPAN)) == "invalid"
    assert await refusal(client.mending.delete(vehicle, "x", run=name)) == "invalid"


async def test_begin_and_end_narrow_a_run_and_cannot_leave_it(client, vehicle, burn):
    async def values(**edges):
        return (await client.fetch(vehicle, "x", run="burn", **edges))["val"].to_pylist()

    assert await values() == [-2, -1, 0, 1, 2]
    assert (await values(begin=ZERO), await values(end=ZERO)) == ([0, 1, 2], [-2, -1])
    for edges in {"begin": SPAN["begin"] - 1}, {"end": SPAN["end"] + 1}, {"end": 5}:
        assert await refusal(values(**edges)) == "invalid"
        assert await refusal(client.mending.delete(vehicle, run="burn", **edges)) == "invalid"


async def test_deleting_by_a_run_takes_just_its_samples(client, vehicle, burn):
    job = await client.mending.wait(await client.mending.delete(vehicle, run="burn"))
    assert (job.begin, job.end, job.state) == (SPAN["begin"], SPAN["end"], "done")
    assert (await client.fetch(vehicle, "x"))["val"].to_pylist() == [-5, -4, -3, 3, 4, 5]
    assert await client.runs.get(vehicle, "burn")


def test_a_replace_takes_a_run(http, vehicle, burn):
    route, body = f"/vehicles/{vehicle}/samples", {"channels": {"x": [{"beg": ZERO, "val": 9}]}}
    assert http.post(route, params={"replace_run": "brun"}, json=body).status_code == 404
    query = {"replace_run": "burn", "replace_begin": ZERO}
    assert http.post(route, params=query, json=body).json()["removed"] == 3


async def test_a_deleted_vehicle_leaves_no_run(client, vehicle, new_vehicle, burn):
    await client.runs.add(without_data := new_vehicle(), "planned", **SPAN)
    for each in vehicle, without_data:
        await client.mending.wait(await client.mending.delete_vehicle(each))
        assert await client.runs.list(each) == []


async def test_ingest_looks_runs_up_while_all_its_workers_do(client, vehicle, burn):
    calls = (
        client.ask(ingest.COMMAND_HISTORY, vehicle=vehicle, run="burn")
        for _ in range(3 * COMMAND_WORKERS)
    )
    assert not any(each.commands for each in await asyncio.gather(*calls))


def test_publishers_add_runs_operators_change_them_and_both_are_audited(stack, http, vehicle, burn):
    top, new = f"/vehicles/{vehicle}", {"name": "own"} | SPAN
    with holding(stack, token := new_token(http, "publish", [vehicle])) as caller:
        assert caller.post(f"{top}/runs", json=new).status_code == 200
        assert caller.patch(f"{top}/runs/own", json={"zero": 0}).status_code == 403
        assert caller.delete(f"{top}/runs/own").status_code == 403
    logged = http.get("/audit", params={"name": token["name"]}).json()["entries"]
    assert [each["details"].get("name") for each in logged if each["status"] == 200] == ["own"]
    with holding(stack, new_token(http, "admin", [vehicle + 10**9])) as stranger:
        for refused in (
            stranger.get(f"{top}/samples?channel=x&run=brun"),
            stranger.get(f"/audit?vehicle={vehicle}&run=brun"),
            stranger.post("/commands/catalog.list", json={"vehicle": vehicle, "run": "brun"}),
        ):
            assert refused.status_code == 403 and "burn" not in refused.text


def test_tables_can_count_from_the_zero(http, vehicle, burn):
    def get(route, form, **more):
        query = {"channel": "x", "run": "burn", "times": "elapsed", "format": form, "end": ZERO + 1}
        return http.get(f"/vehicles/{vehicle}/{route}", params=query | more)

    rows = ["-2.000000,-1.000000,-2", "-1.000000,0.000000,-1", "0.000000,1.000000,0"]
    assert get("archive/values", "csv").text.split()[1:] == rows
    assert get("samples", "csv").text.split()[1:] == [f"x,{row}" for row in rows]
    table = pa.ipc.open_stream(get("archive/values", "arrow", order="desc").content).read_all()
    assert [each.total_seconds() for each in table["beg"].to_pylist()] == [0, -1, -2]
    for route in "samples", "archive/values":
        assert "needs a run" in get(route, "csv", run="").json()["detail"]


def test_the_command_line_takes_times_from_the_zero(cli, answer, burn):
    part = "--run=burn", "--begin=T-1s", "--end=T+1s"
    assert [each["val"] for each in answer("telemetry", "fetch", "x", *part)["samples"]] == [-1, 0]
    assert answer("archive", "downsample", "x", "--count=1", *part)["samples"][0]["val"] == -0.5
    assert answer("runs", "stats", "burn", "--begin=T+0")["channels"][0]["count"] == 3
    assert cli("telemetry", "fetch", "x", *part).stdout.split()[4] == "T-1.000000"
    exported = cli("archive", "export", *part, "--times=elapsed").stdout
    assert exported.split()[1] == "-1.000000,0.000000,-1"
    moved = answer("runs", "set", "burn", "--zero=T+1s", "--end=T+1s")
    assert (moved["zero"], moved["end"]) == (ZERO + S, ZERO + 2 * S)
    for wrong in (
        ("telemetry", "delete", "x", "--begin=T+1s", "--yes"),
        ("telemetry", "fetch", "x", "--run=burn", "--begin=T+1"),
        ("telemetry", "fetch", "x", "--times=elapsed", "--csv"),
        ("telemetry", "fetch", "x", "--run=burn", "--run=other"),
        ("runs", "add", "new", "--begin=T-1s", "--end=T+1s"),
    ):
        assert cli(*wrong).exit_code == 2, wrong


async def test_a_plot_overlays_runs_at_their_zeros(client, vehicle, burn, tmp_path, monkeypatch):
    from matplotlib.figure import Figure

    from downrange_cli.fetching import Fetch, plot_all

    later = ZERO + 3_600 * S
    await client.publish(vehicle, {"x": [Sample(later - 9 * S, 7, later + 9 * S)]})
    await client.runs.add(vehicle, "_$later$", begin=later - S, end=later + S, zero=later)
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, _: (figures.append(f), save(f, io.BytesIO())))
    runs = await client.runs.list(vehicle)
    await plot_all([Fetch(client, vehicle, "x", e.begin, e.end, 0, False, e) for e in runs], None)
    [figure] = figures
    lines = [each.get_xdata() for each in figure.axes[0].lines if each.get_label() == "mean"]
    assert [(min(each), max(each)) for each in lines] == [(-2, 3), (-1, 1)]
    assert [each.get_text() for each in figure.legends[0].texts] == ["burn", "_$later$"]
