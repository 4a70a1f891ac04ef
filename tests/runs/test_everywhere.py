"""Whatever takes begin and end takes a run. A new route or command is covered without a word."""

import inspect
from collections.abc import AsyncIterator

import pytest
import typer

from downrange import Client, RefusedError
from downrange_cli.main import app
from downrange_runtime.specs import public_commands
from tests.gateway.walking import ask

EDGES = {"begin", "end"}
NEAREST = "has no run 'hotfier' (the nearest known one is 'hotfire')"


@pytest.fixture(autouse=True)
def hotfire(http, vehicle):
    run = {"name": "hotfire", "begin": 10, "end": 20}
    http.post(f"/vehicles/{vehicle}/runs", json=run).raise_for_status()


def operations(document):
    """Each route's method and path, the fields of its query, and those of its body."""
    for path, methods in document["paths"].items():
        for method, each in methods.items():
            body = each.get("requestBody", {}).get("content", {}).get("application/json", {})
            schemas = body.get("schema", {}).get("anyOf", [body.get("schema", {})])
            named = document["components"]["schemas"]
            schemas = [named.get(one.get("$ref", "").rpartition("/")[2], one) for one in schemas]
            fields = {name for one in schemas for name in one.get("properties", ())}
            query = {one["name"] for one in each.get("parameters", ()) if one["in"] == "query"}
            yield method.upper(), path.removeprefix("/api/v1"), query, fields


def test_every_route_looks_its_run_up(http, vehicle):
    tried = 0
    for method, path, query, fields in operations(http.get("/openapi.json").json()):
        if not query | fields >= EDGES or "/runs" in path:
            continue
        assert "run" in query | fields, path
        given = {"run": "hotfier", "channel": "x", "channels": ["x"], "vehicle": vehicle}
        params, body = ({k: given[k] for k in given.keys() & names} for names in (query, fields))
        request = {"params": params} | ({"json": body} if fields else {})
        status, text = ask(http, method, path.replace("{vehicle}", str(vehicle)), **request)
        expected = (400, "belongs to a vehicle") if path == "/alarms" else (404, NEAREST)
        assert status == expected[0] and expected[1] in text, (path, text)
        tried += 1
    assert tried >= 24


async def test_every_command_on_the_bus_looks_its_run_up(client, vehicle):
    spanned = [each for each in public_commands() if each.request.model_fields.keys() >= EDGES]
    spanned = [each for each in spanned if not each.name.endswith("_run")]
    assert len(spanned) >= 8
    for command in spanned:
        named = {"channels": ["x"]} if "channels" in command.request.model_fields else {}
        with pytest.raises(RefusedError) as caught:
            await client.requester.ask(command, vehicle=vehicle, run="hotfier", **named)
        assert NEAREST in str(caught.value), command.name


def methods_of(client):
    """Those of `client.runs` take the run as their subject."""
    names = [n for n in dir(Client) if not n.startswith("_") and n not in ("bus", "runs")]
    parts = [getattr(client, n) for n in names if not inspect.isfunction(getattr(Client, n))]
    for part in client, *parts:
        for name, _ in inspect.getmembers(type(part), inspect.isfunction):
            if not name.startswith("_"):
                yield getattr(part, name)


async def test_every_method_of_the_client_passes_its_run_on(client, vehicle):
    catalog = client.catalog
    # These take any of their request's fields.
    open_ended = [catalog.list, catalog.products, catalog.start, catalog.write_listing]
    open_ended.append(client.tokens.audit)
    spanned = [m for m in methods_of(client) if inspect.signature(m).parameters.keys() >= EDGES]
    assert len(spanned) >= 18
    for method in spanned + open_ended:
        needed = {"channel": "x", "channels": ["x"], "format": "csv"}
        parameters = inspect.signature(method).parameters
        needed = {name: needed[name] for name in needed.keys() & parameters.keys()}
        rest = ["x" for each in parameters.values() if each.kind is each.VAR_POSITIONAL]
        with pytest.raises(RefusedError) as caught:
            own = ([vehicle, *rest], needed) if rest else ([], needed | {"vehicle": vehicle})
            call = method(*own[0], **own[1], run="hotfier")
            await (anext(call) if isinstance(call, AsyncIterator) else call)
        assert NEAREST in str(caught.value), method


def commands_of(group, words=()):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands_of(command, (*words, name))
        else:
            yield (*words, name), command


def test_every_command_line_looks_its_run_up(cli, tmp_path):
    (table := tmp_path / "a.csv").write_text("time (s),x\n0,1\n")
    tried = 0
    for words, command in commands_of(typer.main.get_command(app)):
        options = {name for each in command.params for name in each.opts}
        if not {"--begin", "--end"} <= options or words[0] == "runs":
            continue
        assert "--run" in options, words
        required = [each for each in command.params if each.required and each.name != "vehicle"]
        given = [f"{e.opts[0]}={table}" if e.opts[0][0] == "-" else table for e in required]
        done = cli(*words, *given, "--run=hotfier")
        assert NEAREST in str(done.exception), (words, done.stderr)
        tried += 1
    assert tried >= 22
