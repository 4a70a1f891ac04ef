"""The tutorial, typed into a shell block by block.

A block of `text` is what the block before it prints. A comment marks the blocks that start and
stop the stack, which the fixture does here, those for a second terminal, and the one that prints
today's times.
"""

import os
import re
import signal
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import pyarrow.parquet as pq

from tests.stacks import DOWNRANGE

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"
STEP = re.compile(
    r"^(?:<!-- test: (\w+) -->\n)?```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M
)
TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+Z")


def test_each_step_prints_what_the_tutorial_shows(stack, tmp_path, unused_tcp_port):
    path = os.pathsep.join([str(Path(DOWNRANGE).parent), os.environ["PATH"]])
    shell = {"cwd": tmp_path, "env": stack.variables | {"PATH": path}, "stdout": subprocess.PIPE}
    steps = STEP.findall(TUTORIAL.read_text().replace("50000", str(unused_tcp_port)))
    assert [mark for mark, _, _ in steps if mark] == ["skip", "background", "link", "today", "skip"]

    def run(commands):
        done = subprocess.run(["sh", "-ec", commands], check=True, timeout=120, **shell)
        return re.sub(r" +$", "", done.stdout.decode(), flags=re.M)

    def start(commands, **pipes):
        # With `exec`, a signal to the shell is one to the program.
        process = subprocess.Popen(["sh", "-c", f"exec {commands}"], bufsize=0, **shell, **pipes)
        closing.enter_context(process)
        closing.callback(process.kill)
        return process

    with ExitStack() as closing:
        for mark, commands, shown in steps:
            if mark == "background":
                subscriber = start(commands)
                ready, expected = subscriber.stdout.readline(), shown
            elif mark == "link":
                link = start(commands, stderr=subprocess.PIPE)
                assert any(b"link_listening" in line for line in link.stderr)
            elif mark == "today":
                # The last packet may still be on its way.
                deadline = time.monotonic() + 60
                while TIME.sub("", printed := run(commands)) != TIME.sub("", shown):
                    assert time.monotonic() < deadline, printed
            elif not mark:
                printed = run(commands)
                assert not shown or printed == shown, commands
        assert (ready + subscriber.communicate(timeout=60)[0]).decode() == expected
        link.send_signal(signal.SIGINT)
        link.communicate(timeout=60)
        assert (subscriber.returncode, link.returncode) == (0, 0)

    assert (tmp_path / "panel.png").read_bytes().startswith(b"\x89PNG")
    exported = pq.read_table(tmp_path / "test.parquet")
    assert len(exported["PANEL_TEMP"].drop_null()) == 3 * 3600
    assert exported["bus_V"].drop_null().to_pylist() == [28.0, 28.5, 27.5, 27.0]
