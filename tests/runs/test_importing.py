"""An import that makes a run, or that goes into one: by the command, and by the upload route."""

import json

import pytest

from downrange import RefusedError
from tests.released import mission
from tests.runs.test_runs import ZERO, S

NOON = "2026-03-01T12:00:00Z"
ELAPSED = "Time (s),x\n-1.5,1\n0,2\n0.25,3\n"
ELAPSED_US = [ZERO - 1_500_000, ZERO, ZERO + 250_000]


@pytest.fixture(params=["command", "upload"])
def load(request, cli, http, vehicle, tmp_path):
    """Gives the import's answer, or the text of its refusal."""

    def by_command(text, dry_run=False, **options):
        (path := tmp_path / "file").write_bytes(text if isinstance(text, bytes) else text.encode())
        words = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        done = cli("telemetry", "import", path, *words, *["--dry-run"] * dry_run, "--json")
        assert isinstance(done.exception, RefusedError | None), done.exception
        return str(done.exception) if done.exception else json.loads(done.stdout)

    def by_upload(text, dry_run=False, **options):
        route = f"/vehicles/{vehicle}/imports" + "/preview" * dry_run
        found = http.post(route, params=options, content=text).json()
        return found.get("detail", found)

    return by_command if request.param == "command" else by_upload


@pytest.fixture
def stored(http, vehicle):
    def read(channel="x"):
        found = http.get(f"/vehicles/{vehicle}/samples", params={"channel": channel}).json()
        return [each["beg"] for each in found["samples"]]

    return read


@pytest.fixture
def runs(http, vehicle):
    return lambda: http.get(f"/vehicles/{vehicle}/runs").json()["runs"]


@pytest.mark.parametrize("option", ["zero", "epoch"])
def test_elapsed_time_counts_from_the_new_runs_zero(load, stored, runs, option):
    previewed = load(ELAPSED, dry_run=True, run="burn", **{option: NOON})
    assert (runs(), stored()) == ([], [])
    done = load(ELAPSED, run="burn", **{option: NOON})
    assert runs() == [done["run"]] == [previewed["run"]]
    assert [done["run"][key] for key in ("begin", "zero")] == ELAPSED_US[:2]
    assert (done["run"]["end"], done["warnings"], stored()) == (ELAPSED_US[2] + 1, [], ELAPSED_US)
    assert load(ELAPSED, run="burn")["duplicates"] == 3


def test_elapsed_time_without_a_zero_is_refused(load, stored, runs):
    assert "--zero" in load(ELAPSED, run="burn")
    assert "line 5" in load(ELAPSED + "soon,4\n", run="burn", zero=NOON)
    assert (runs(), stored()) == ([], [])


def test_more_files_go_into_a_run_and_leave_it_as_it_is(load, stored, runs):
    run = load(ELAPSED, run="burn", zero=NOON)["run"]
    assert not load("t [ms],a\n-1000,1\n", run="burn")["warnings"]
    assert not load(f"time,b\n{ZERO // S},1\n", run="burn")["warnings"]
    assert (
        "outside" in load(f"time,c\n{NOON},1\n2026-03-01T12:00:09Z,2\n", run="burn")["warnings"][0]
    )
    assert (stored("a"), stored("b"), stored("c")) == ([ZERO - S], [ZERO], [ZERO, ZERO + 9 * S])
    assert "another name" in load("time,d\n2020-01-01,1\n", run="burn")
    assert "has its zero at" in load(ELAPSED, run="burn", zero=ZERO + 1)
    assert (runs(), stored("d"), stored()) == ([run], [], ELAPSED_US)


def test_dates_are_not_moved_by_a_zero_and_a_stray_row_is_left_out_of_the_run(load, stored):
    rows = "".join(f"2026-03-01T12:00:{second:02}Z,1\n" for second in range(60))
    assert load(f"time,x\n{rows}", run="a")["run"]["zero"] == ZERO
    run = load(f"time,y\n{rows}2027-01-01T00:00:00Z,1\n", run="b", zero=ZERO + S)["run"]
    assert (run["begin"], run["zero"], run["end"]) == (ZERO, ZERO + S, ZERO + 59 * S + 1)
    assert stored("y")[0] == ZERO


def test_packets_make_a_run_from_their_first_sample(load, answer, stored, tmp_path):
    (xtce := tmp_path / "a.xml").write_bytes(mission.XTCE)
    answer("telemetry", "register", xtce, "--time=CLOCK:s", "--epoch=GPS")
    run = load(mission.space_packets(1, 2, 3), run="pass")["run"]
    first, _, last = stored("HEATER")
    assert (run["begin"], run["zero"], run["end"]) == (first, first, last + 1)


def test_a_replace_takes_the_span_of_a_run_that_exists(answer, stored, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"{ELAPSED}60,4\n")
    answer("telemetry", "import", path, f"--epoch={NOON}")
    answer("runs", "add", "burn", f"--zero={NOON}", "--begin=T-2s", "--end=T+1s")
    path.write_text("Time (s),x\n0.1,9\n")
    replace = "telemetry", "import", path, "--replace", "--run=burn"
    assert answer(*replace, "--begin=T+0")["removed"] == 2
    assert stored() == [ELAPSED_US[0], ZERO + 100_000, ZERO + 60 * S]
    answer(*replace)
    assert stored() == [ZERO + 100_000, ZERO + 60 * S]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_an_export_in_elapsed_time_can_be_imported_at_another_zero(
    answer, stored, tmp_path, suffix
):
    (path := tmp_path / "a.csv").write_text(ELAPSED)
    answer("telemetry", "import", path, "--run=burn", f"--zero={NOON}")
    answer(
        "archive", "export", "--run=burn", "--times=elapsed", "-o", path := tmp_path / f"b.{suffix}"
    )
    unit = ["--time-unit=s"] * (suffix == "csv")
    answer("telemetry", "import", path, "--run=again", f"--zero={ZERO + 99 * S}", *unit)
    assert stored()[3:] == [each + 99 * S for each in ELAPSED_US]
