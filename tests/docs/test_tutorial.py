"""The tutorial, typed into a shell block by block.

A block of `text` is what the block before it prints. A comment marks the blocks that start and
stop the stack, which the fixture does here, and the one for a second terminal.
"""

import os
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pyarrow.parquet as pq

from tests.stacks import DOWNRANGE

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"
STEP = re.compile(
    r"^(?:<!-- test: (\w+) -->\n)?```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M
)


def test_each_step_prints_what_the_tutorial_shows(stack, tmp_path):
    path = os.pathsep.join([str(Path(DOWNRANGE).parent), os.environ["PATH"]])
    shell = {"cwd": tmp_path, "env": stack.variables | {"PATH": path}, "stdout": subprocess.PIPE}
    steps = STEP.findall(TUTORIAL.read_text())
    assert [mark for mark, _, _ in steps if mark] == ["skip", "background", "skip"]

    with ExitStack() as closing:
        for mark, commands, shown in steps:
            if mark == "background":
                # With `exec`, killing the shell kills the subscriber.
                subscriber = subprocess.Popen(["sh", "-c", f"exec {commands}"], bufsize=0, **shell)
                closing.enter_context(subscriber)
                closing.callback(subscriber.kill)
                ready, expected = subscriber.stdout.readline(), shown
            elif not mark:
                done = subprocess.run(["sh", "-ec", commands], check=True, timeout=120, **shell)
                assert not shown or done.stdout.decode() == shown, commands
        assert (ready + subscriber.communicate(timeout=60)[0]).decode() == expected
        assert subscriber.returncode == 0

    assert (tmp_path / "panel.png").read_bytes().startswith(b"\x89PNG")
    exported = pq.read_table(tmp_path / "test.parquet")
    assert len(exported["PANEL_TEMP"].drop_null()) == 3 * 3600
    assert exported["bus_V"].drop_null().to_pylist() == [28.0, 28.5, 27.5, 27.0]
