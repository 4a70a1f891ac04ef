import re
import subprocess
import sys

import typer
from typer.testing import CliRunner

from downrange_cli.main import app


def paths(command, *path):
    yield path
    for name, inner in getattr(command, "commands", {}).items():
        yield from paths(inner, *path, name)


def test_every_command_explains_itself_in_whole_sentences():
    root = typer.main.get_command(app)
    for path in paths(root):
        command, context = root, root.context_class(root, terminal_width=80)
        for name in path:
            command = command.get_command(context, name)
            context = command.context_class(command, parent=context, info_name=name)
        usage, _, rest = command.get_help(context).partition("\n\n")
        assert command.help and "[[" not in usage, path
        assert not re.search(r"<\w+.*>", rest.partition("Options:")[0]), path
        assert not any(line.endswith("...") for line in rest.splitlines()), path
    assert "[CHANNEL]..." in CliRunner().invoke(app, ["archive", "export", "-h"]).output


def test_help_loads_nothing_that_is_slow_to_load():
    command = [sys.executable, "-X", "importtime", "-m", "downrange_cli", "--help"]
    listed = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in listed.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"asyncio", "httpx", "numpy", "pyarrow", "pydantic", "pymongo", "rich"}
