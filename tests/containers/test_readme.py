"""The README and the tutorial, word for word, in a bare Debian 12, as a user who may use sudo."""

import os
import re
import shlex

from tests.containers.machine import machine_with_a_clone
from tests.docs.test_examples import blocks
from tests.docs.test_tutorial import STEP, TIME, TUTORIAL

SHOWN = {"stdout": None, "stderr": None}


def plain(text):
    return re.sub(r" +$", "", TIME.sub("", text), flags=re.M)


def typed_tutorial():
    """As one script. What goes into the second terminal runs behind it until it is ready."""
    for mark, commands, _ in STEP.findall(TUTORIAL.read_text()):
        if mark in ("background", "link"):
            yield f"(exec {commands}) > {mark}.txt 2>&1 &"
            yield f"until grep -qi listening {mark}.txt; do kill -0 $!; sleep 1; done"
        elif commands.startswith("downrange down"):
            yield f"kill $!; wait; cat background.txt; {commands}"
        else:
            yield commands


def test_the_readme_and_the_tutorial(tmp_path):
    with machine_with_a_clone("newcomer", tmp_path) as shell:
        shell("time make demo", **SHOWN)
        shell(".venv/bin/downrange status --check")
        [program], after_the_demo = blocks("README.md", "python"), blocks("README.md", "sh")[1]
        printed = shell(f"{after_the_demo}python -c {shlex.quote(program)}").stdout
        print(printed)
        assert printed.endswith(program.rpartition("# prints ")[2])
        # The demo's stack stays up meanwhile, as it does for anyone who follows the README.
        tests = os.environ.get("DOWNRANGE_README_TESTS")
        shell(f"time make test ARGS={shlex.quote(tests)}" if tests else "time make test", **SHOWN)
        shell(".venv/bin/downrange down")
        printed = shell("\n".join(typed_tutorial())).stdout
        print(printed)
        for _, commands, shown in STEP.findall(TUTORIAL.read_text()):
            assert plain(shown) in plain(printed), commands
        assert shell("git status --short").stdout == ""
