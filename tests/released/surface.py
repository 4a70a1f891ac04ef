"""All that a program can name in the Downrange that is being imported, and comparing two of those.

A surface maps each thing, such as a method or a route, to words that say what it has:

    name           a member, or a field of an answer
    name!          an argument that is required
    name=VALUE     an optional argument, with its default
    name?          an optional argument whose default is not promised
    name:VALUE     one of an argument's choices
    (a, b)         the arguments that may be given by position

Any other word, such as `awaited` or `status 200`, is a fact that must stay true.
"""

import ast
import inspect
import json
import re
import sys
import textwrap
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import Literal, get_args, get_origin, get_type_hints

import typer.main

import downrange
from downrange_cli.main import app
from downrange_runtime.environment import Environment, variable
from downrange_runtime.settings import Settings, load_settings
from downrange_runtime.topology import DEAD_LETTERS, Queue

ROOT = Path(downrange.__file__).parents[2]
# What the docs name besides the exports of `downrange`. A module stands for all that it defines.
DOCUMENTED = (
    "downrange.archive_messages",
    "downrange.catalog_messages",
    "downrange.store_messages",
    "downrange.event_types:EVENT_TYPES",
    "downrange.event_types:EventType",
    "downrange_buckets",
    "downrange_buckets.profiles",
    "downrange_buckets.report",
    "downrange_buckets.sizing",
    "downrange_formats.fprime.dictionary:Dictionary",
    "downrange_formats.fprime.products:read_product",
    "downrange_formats.plans.reading:read_plan",
)
_PROTOCOLS = {"__aenter__", "__aexit__", "__aiter__", "__anext__", "__add__", "__getitem__"}


def breaks(released, current):
    """The ways in which a program that was written against `released` could fail on `current`."""
    found = []
    for thing, words in released.items():
        if thing not in current:
            found.append(f"{thing} is gone")
            continue
        now, known = current[thing], set(map(_name, words))
        found += [f"{thing} has lost {each}" for each in words if not _is_kept(each, now)]
        required = (_name(each) for each in now if each == f"{_name(each)}!")
        found += [f"{thing} now requires {each}" for each in required if each not in known]
    return found


def _name(word):
    return re.split("[!?=:]", word)[0]


def _is_kept(word, now):
    name = _name(word)
    if word.startswith("("):
        return any(each.startswith(word[:-1] + ",") or each == word for each in now)
    if word in (f"{name}!", f"{name}?"):
        return any(each in (word, f"{name}?") or each.startswith(f"{name}=") for each in now)
    return word in now


def surface(python_names=None):
    """`python_names` are those of an earlier surface, which may have moved to other modules."""
    parts = _python(python_names or _public_names()), _commands(), _routes(), _messages()
    return {thing: words for part in (*parts, _settings()) for thing, words in part}


def python_names(surface):
    return [each.split()[1] for each in surface if re.fullmatch(r"python [\w.]+:\w+", each)]


def _argument(name, is_required, default):
    if is_required:
        return f"{name}!"
    is_plain = default is None or isinstance(default, str | int | float) or default in ((), [], {})
    return f"{name}={default!r}" if is_plain else f"{name}?"


# Python


def _public_names():
    for each in "downrange", *DOCUMENTED:
        if ":" in each:
            yield each
            continue
        module = import_module(each)
        own = (k for k, v in vars(module).items() if getattr(v, "__module__", None) == each)
        yield from (f"{each}:{k}" for k in getattr(module, "__all__", own) if k[0] != "_")


def _python(names):
    named = {}
    for name in names:
        try:
            named[name] = resolve_name(name)
        except (ImportError, AttributeError):
            continue
    classes = {each: name for name, each in reversed(named.items()) if inspect.isclass(each)}
    for name, found in named.items():
        path = f"python {name}"
        if inspect.isclass(found):
            yield from _object(path, found, classes, ())
            yield f"{path}()", _signature(found)
        elif callable(found):
            yield path, []
            yield from _function(path, found, classes, ())
        else:
            yield path, list(found)


def _is_ours(kind):
    return inspect.isclass(kind) and kind.__module__.startswith("downrange")


def _object(path, kind, named, within):
    """Known by the way to it and not by its class, which is free to move or change its name."""
    members, hints = {}, {}
    for base in filter(_is_ours, reversed(kind.__mro__)):
        hints |= _hints(base) | dict.fromkeys(_assigned(base) - hints.keys())
        members |= vars(base)
    names = [each for each in hints | members if each[0] != "_" or each in _PROTOCOLS]
    names = sorted(each for each in names if not each.startswith("model_"))
    # Programs unpack tuples, and catch errors by their bases.
    bases = [each for each in kind.__mro__[1:] if each is tuple or issubclass(each, Exception)]
    yield path, names + [f"type {each.__name__}" for each in bases]
    for name in names:
        member, way = inspect.getattr_static(kind, name, None), f"{path}.{name}"
        if isinstance(member, property | cached_property):
            getter = member.fget if isinstance(member, property) else member.func
            yield from _given(way, _hints(getter).get("return"), named, (*within, kind))
        elif inspect.isroutine(member) and name not in hints:
            yield from _function(way, getattr(kind, name), named, (*within, kind))
        else:
            yield from _given(way, hints.get(name), named, (*within, kind))


def _function(path, function, named, within):
    awaited = ["awaited"] if inspect.iscoroutinefunction(function) else []
    yield f"{path}()", awaited + _signature(function)
    yield from _given(f"{path}().result", _hints(function).get("return"), named, within)


def _given(path, hint, named, within):
    for number, kind in enumerate(dict.fromkeys(filter(_is_ours, _parts(hint)))):
        way = f"{path}[{number}]" if number else path
        if kind in named:
            yield way, [f"type {named[kind].partition(':')[2]}"]
        elif kind not in within:
            yield from _object(way, kind, named, within)


def _parts(hint):
    yield get_origin(hint) or hint
    for each in get_args(hint):
        yield from _parts(each)


def _signature(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    parameters = [each for each in parameters if each.name != "self" and each.name[0] != "_"]
    order = [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]
    words = [f"({', '.join(order)})"] if order else []
    for each in parameters:
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind)
        words.append(stars or _argument(each.name, each.default is each.empty, each.default))
    return words


def _hints(annotated):
    return get_type_hints(annotated, localns=_namespace(annotated.__module__))


@cache
def _namespace(module):
    """With the names that the module imports for the type checker alone."""
    names = dict(vars(sys.modules[module]))
    for each in ast.parse(inspect.getsource(sys.modules[module])).body:
        if isinstance(each, ast.If) and ast.unparse(each.test) == "TYPE_CHECKING":
            exec(ast.unparse(each.body), names)
    return names


@cache
def _assigned(kind):
    """The attributes that its constructor sets."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(vars(kind)["__init__"])))
    except (KeyError, OSError):
        return set()
    attributes = (each for each in ast.walk(tree) if isinstance(each, ast.Attribute))
    stored = (each for each in attributes if isinstance(each.ctx, ast.Store))
    return {each.attr for each in stored if ast.unparse(each.value) == "self"}


# The command line


def _commands(command=None, path="downrange"):
    command, words, position = command or typer.main.get_command(app), [], 0
    for each in command.params:
        if each.param_type_name == "argument":
            names = [f"#{(position := position + 1)}"]
        else:
            names = each.opts + each.secondary_opts
        words += [_argument(name, each.required, each.default) for name in names]
        words += [f"{names[0]} repeats"] * (each.multiple or each.nargs < 0)
        choices = _choices(each.type_descriptor.annotation)
        words += [f"{names[0]}:{choice}" for choice in choices]
    yield f"command {path}", words
    for name, each in getattr(command, "commands", {}).items():
        yield from _commands(each, f"{path} {name}")


def _choices(hint):
    if get_origin(hint) is Literal:
        return get_args(hint)
    return [choice for each in get_args(hint) for choice in _choices(each)]


# Routes, messages and settings. Another test holds the API documents equal to the code.


def _routes():
    document = json.loads((ROOT / "docs/api/openapi.json").read_text())
    for path, methods in document["paths"].items():
        for method, about in methods.items():
            route = f"route {method.upper()} {path}"
            parameters = [each for each in about.get("parameters", ()) if each["in"] != "path"]
            query = {
                "properties": {each["name"]: each["schema"] for each in parameters},
                "required": [each["name"] for each in parameters if each.get("required")],
            }
            body = about.get("requestBody", {})
            words = _fields(document, query, "request")
            words += [_argument("body", body.get("required"), ...)] * bool(body)
            words += ["read token"] * (about.get("x-access") == "read")
            answers = {k: v for k, v in about["responses"].items() if k.startswith("2")}
            yield route, words + [f"status {each}" for each in answers]
            for each in body.get("content", {}).values():
                yield from _schema(document, f"{route} body", each["schema"], "request")
            for answer in answers.values():
                for each in answer.get("content", {}).values():
                    yield from _schema(document, f"{route} answer", each["schema"], "answer")


def _messages():
    document = json.loads((ROOT / "docs/api/asyncapi.json").read_text())
    for name, channel in document["channels"].items():
        role = "request" if f"receive.{name}" in document["operations"] else "answer"
        if channel["address"]:
            exchange = channel["bindings"]["amqp"]["exchange"]
            where = f"{exchange['type']} {exchange['name']} {channel['address']}"
            types = [each.get("contentType") for each in channel["messages"].values()]
            yield f"message {name}", [where, *filter(None, types)]
        for kind, message in channel["messages"].items():
            way, payload = f"message {name} {kind}", message["payload"]
            yield from _schema(document, f"{way} headers", message.get("headers", {}), role)
            if kind == "event":
                envelope, own = payload["allOf"]
                yield from _schema(document, "message event", envelope, "answer")
                yield from _schema(document, f"{way} data", own["properties"]["data"], role)
            else:
                shared = "message refusal" if kind == "refusal" else way
                yield from _schema(document, shared, payload, role)
    queues = {
        "of a service": Queue("q"),
        "with one reader": Queue("q", single_active=True),
        "of a subscriber": Queue("q", lossy=True),
        "of dead letters": Queue(DEAD_LETTERS),
    }
    for name, queue in queues.items():
        # One word, because a broker refuses a new argument too.
        yield f"queue {name}", [json.dumps(queue.arguments, sort_keys=True)]


def _settings():
    own = Settings.model_fields
    sections = {name: type(value) for name, value in load_settings(None) if name not in own}
    for name, model in {"file": Settings, **sections}.items():
        schema = model.model_json_schema()
        yield from _schema(schema, f"settings {name}", schema, "setting")
    names = set(map(variable, Environment.model_fields))
    for path in *ROOT.glob("libs/**/*.py"), *ROOT.glob("services/**/*.py"):
        names |= set(re.findall(r'environ(?:\.get\(|\[)"(DOWNRANGE_\w+)"', path.read_text()))
    yield "variables", sorted(names)
    compose = [ROOT / "docker-compose.yml", *ROOT.glob("deploy/**/compose.yml")]
    names = re.findall(r"\$\{(DOWNRANGE_\w+)", "".join(each.read_text() for each in compose))
    yield "variables of compose", sorted(set(names))


def _schema(document, path, schema, role, within=()):
    """Each object in it is a thing of its own, so a new optional one may have required fields."""
    for form in _forms(document, schema):
        if "properties" in form and form not in within:
            yield path, _fields(document, form, role)
            for name, each in form["properties"].items():
                yield from _schema(document, f"{path}.{name}", each, role, (*within, form))


def _fields(document, form, role):
    words = []
    for name, schema in form["properties"].items():
        if role == "answer":
            words.append(name)
            continue
        # A setting's default is tuning, and some depend on the machine.
        default = schema.get("default", ...) if role == "request" else ...
        words.append(_argument(name, name in form.get("required", ()), default))
        choices = (choice for each in _forms(document, schema) for choice in each.get("enum", ()))
        words += [f"{name}:{each}" for each in choices]
    return words


def _forms(document, schema):
    """The schema, and those of its alternatives and of its items."""
    if not isinstance(schema, dict):
        return
    if "$ref" in schema:
        steps, schema = schema["$ref"].split("/")[1:], document
        for step in steps:
            schema = schema[step]
    yield schema
    inner = [schema.get("items"), schema.get("additionalProperties")]
    for each in *inner, *schema.get("anyOf", ()), *schema.get("allOf", ()):
        yield from _forms(document, each)


if __name__ == "__main__":
    json.dump(surface(), sys.stdout)
