"""The example notebook, and the programs for notebooks, in a real Jupyter kernel."""

import re

import nbformat
import pytest
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient

from tests.docs.test_examples import ROOT, blocks

pytestmark = pytest.mark.slow


@pytest.fixture
def variables(stack, tmp_path, monkeypatch):
    """Jupyter and IPython keep out of the user's own folders."""
    own = dict.fromkeys(("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"), str(tmp_path))
    for name, value in own.items():
        monkeypatch.setenv(name, value)
    return stack.variables | own


def printed(cell):
    return "".join(each.text for each in cell.outputs if each.get("name") == "stdout")


def test_the_notebook_and_the_pasted_programs_run(variables):
    notebook = nbformat.read(ROOT / "docs" / "bench-test.ipynb", 4)
    own = [each for each in notebook.cells if each.cell_type == "code"]
    programs = blocks("README.md", "python") + blocks("docs/notebooks.md", "python")
    pasted = list(map(nbformat.v4.new_code_cell, programs))
    notebook.cells += pasted
    NotebookClient(notebook, timeout=120, startup_timeout=120).execute(env=variables)

    outputs = [each for cell in own + pasted for each in cell.outputs]
    warned = [each.text for each in outputs if each.get("name") == "stderr"]
    assert [text for text in warned if "font cache" not in text] == []
    assert any("image/png" in each.get("data", {}) for each in outputs)
    assert printed(own[2]) == "{'bus_V': 'V', 'bus_A': 'A', 'heater': None}\n"
    assert printed(own[-1]) == "The peak was 70.5 W.\n"
    for cell in pasted:
        assert printed(cell).splitlines() == re.findall(r"# prints (.*)", cell.source)


def test_a_kernel_completes_and_explains_the_calls_and_can_be_interrupted(variables, vehicle):
    manager, kernel = start_new_kernel(startup_timeout=120, env=variables)

    def run(code, **options):
        return kernel.execute_interactive(code, timeout=120, **options)["content"]

    def interrupt(message):
        if "waiting" in message["content"].get("text", ""):
            manager.interrupt_kernel()

    try:
        assert run("from downrange import *; client = SyncClient()")["status"] == "ok"
        for typed, name in ("client.fr", "frame"), ("client.archive.dow", "downsample"):
            [match] = kernel.complete(typed, reply=True, timeout=120)["content"]["matches"]
            assert match.endswith(name)
        found = kernel.inspect("client.frame", reply=True, timeout=120)["content"]
        assert "resolution" in found["data"]["text/plain"]
        assert "UTC index" in found["data"]["text/plain"]

        waiting = f"live = client.subscribe({vehicle}); print('waiting', flush=True); next(live)"
        stopped = run(waiting, output_hook=interrupt, stop_on_error=False)
        assert stopped["ename"] == "KeyboardInterrupt"
        going_on = f"client.publish({vehicle}, dict(x=[Sample(0, 1)])); live.get(60)"
        assert run(going_on)["status"] == "ok"
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
