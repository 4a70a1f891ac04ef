"""A service that a user wrote by the steps in the manual of 0.2.0 still runs."""

import asyncio

import pytest

SERVICE = """
from downrange_runtime.validation import Strict

class Greeting(Strict):
    word: str = "hello"

async def serve(service):
    async def greet(request):
        return {"said": service.settings.section(Greeting).word}

    service.on_command("greet", Strict, greet)
    await service.answer_commands()
"""
ENTRY_POINTS = """
[downrange.services]
greeter = {module}:serve
[downrange.settings]
greeting = {module}:Greeting
"""


@pytest.mark.parametrize("module", ["greeter", "greeter.service"])
async def test_a_service_without_a_spec_has_its_settings_and_commands(
    stack, client, tmp_path, module
):
    for name, text in {
        module.replace(".", "/") + ".py": SERVICE,
        "greeter-1.dist-info/METADATA": "Name: greeter\nVersion: 1\n",
        "greeter-1.dist-info/entry_points.txt": ENTRY_POINTS.format(module=module),
        "settings.yaml": "greeting: {word: ahoy}",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    config = tmp_path / "settings.yaml"
    with stack.start("serve", "greeter", "--config", config, PYTHONPATH=str(tmp_path)) as process:
        try:
            while not await client.bus.count_consumers("downrange.greeter.requests"):
                assert process.poll() is None, process.stderr.read()
                await asyncio.sleep(0.1)
            assert await client.requester.command("greeter.greet") == {"said": "ahoy"}
        finally:
            process.terminate()
