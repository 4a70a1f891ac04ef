"""The examples in the docs, run as they are written."""

import io
import re
import subprocess
import sys
from pathlib import Path

import pytest

from downrange_formats.frames import count_samples
from downrange_formats.tables import TableOptions, read_table
from downrange_runtime.settings import load_settings

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)
    return [code for kind, code in found if kind == language]


def start(stack, code):
    variables = stack.variables | {"DOWNRANGE_AMQP_URL": stack.connection("AMQP_URL")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    return subprocess.Popen([sys.executable, "-c", code], env=variables, **pipes)


@pytest.mark.parametrize(
    "page", ["README.md", "docs/notebooks.md", "docs/client.md", "docs/amqp.md", "docs/alarms.md"]
)
def test_the_programs_run_and_print_what_they_say(stack, page):
    programs = [
        code for code in blocks(page, "python") if re.search(r"asyncio.run|SyncClient\(", code)
    ]
    assert programs
    # A program that only subscribes waits for what the others publish.
    running = []
    try:
        for code in sorted(programs, key=lambda code: "prints listening" not in code):
            process = start(stack, code)
            running.append((code, process, b""))
            if "prints listening" in code:
                running[-1] = code, process, process.stdout.readline()
        for code, process, first in running:
            out, err = process.communicate(timeout=120)
            assert (process.returncode, err) == (0, b"")
            assert (first + out).decode().splitlines() == re.findall(r"# prints (.*)", code)
    finally:
        for _, process, _ in running:
            process.kill()


def settings_of(page, folder):
    for text in blocks(page, "yaml"):
        (folder / "settings.yaml").write_text(text)
        yield load_settings(folder / "settings.yaml")


def test_the_settings_load(tmp_path):
    *_, https = settings_of("docs/settings.md", tmp_path)
    assert https.gateway.tls.key.name == "gateway.key"
    [hooks] = settings_of("docs/alarms.md", tmp_path)
    assert hooks.alarms.webhooks["pager"].level == "critical"
    [derived] = settings_of("docs/derived.md", tmp_path)
    assert len(derived.archive.derived) == 3


def test_the_defaults_are_those_that_the_pages_show(tmp_path):
    general, planner, catalog, quota, _ = settings_of("docs/settings.md", tmp_path)
    defaults = load_settings(None)
    for shown in general, planner, quota:
        assert shown.model_dump() == defaults.model_dump()
    assert catalog.catalog.model_copy(update={"vehicles": {}}) == defaults.catalog

    [filling] = settings_of("docs/filling.md", tmp_path)
    # The default policy is not a field's default, because an older key can stand for it.
    assert filling.archive.back_filler.policy == defaults.archive.back_filler.policy
    rest = {"exclude": {"back_filler": {"stream_update_fill_policy"}}}
    assert filling.archive.model_dump(**rest) == defaults.archive.model_dump(**rest)


def test_the_wide_table_and_the_long_one_are_read():
    lines = blocks("docs/tables.md", "")[0].splitlines()
    for side, samples in zip(zip(*map(str.split, lines), strict=True), (3, 2), strict=True):
        batches = read_table(io.BytesIO("\n".join(side).encode()), "csv", TableOptions())
        assert sum(count_samples(frame) for frames in batches for frame in frames) == samples
