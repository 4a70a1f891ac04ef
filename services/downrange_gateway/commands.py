"""A route for each command that users may call, made from its declaration."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from inspect import Parameter, Signature
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Body, Path, Query, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, SkipValidation, create_model
from starlette.routing import compile_path

from downrange_gateway.confined import Callers
from downrange_gateway.paths import NodePath
from downrange_gateway.rights import Who, needs, remark
from downrange_runtime.commands import Command
from downrange_runtime.errors import RefusedError
from downrange_runtime.specs import public_commands
from downrange_runtime.validation import validate


def routes(callers: Callers) -> APIRouter:
    router = APIRouter()
    for command in public_commands():
        router.add_api_route(
            matched_path(command),
            _endpoint(command, callers),
            methods=[command.http[0]],
            name=command.name,
            summary=command.name,
            description=command.summary,
            tags=[command.service],
            status_code=command.status if isinstance(command.status, int) else 200,
            response_model=command.answer,
        )
    return router


def matched_path(command: Command[Any, Any]) -> str:
    """Starlette's own `path` convertor does not match a name with a line break."""
    return command.http[1].replace(":path}", ":store}")


def _endpoint(
    command: Command[Any, Any], callers: Callers
) -> Callable[..., Awaitable[JSONResponse]]:
    assert command.role

    @needs(command.role, filters=True)
    async def endpoint(http: Request, who: Who, others: Any = None, **in_path: Any) -> JSONResponse:
        if isinstance(others, bytes):
            # FastAPI parses only what is labelled as JSON, which a plain `curl -d` is not.
            with suppress(ValueError):
                others = orjson.loads(others)
        if isinstance(others, BaseModel):
            others = others.model_dump(exclude_unset=True, by_alias=True)
        elif not isinstance(others, dict | None):
            raise RefusedError("The body must be a JSON object.", code="invalid")
        request = validate(command.request, (others or {}) | in_path, command.name)
        # An id only guards against repeats, and would keep equal requests from sharing an entry.
        left_out = {"id"} if _has_fresh_id(command) else set()
        fields = request.model_dump(exclude_unset=True, by_alias=True, exclude=left_out)
        remark(http, **{name: each for name, each in fields.items() if name not in in_path})
        answer, status = await callers.of(who).send(command, request), command.status
        return JSONResponse(answer, status if isinstance(status, int) else status(answer))

    # FastAPI reads the request, and describes it, by this signature.
    endpoint.__signature__ = Signature(list(_parameters(command)))  # type: ignore[attr-defined]
    return endpoint


def _has_fresh_id(command: Command[Any, Any]) -> bool:
    field = command.request.model_fields.get("id")
    return bool(field and field.default_factory)


def _parameters(command: Command[Any, Any]) -> Iterator[Parameter]:
    """The caller, one for each field in the path, and `others` for the query or the body."""
    yield Parameter("http", Parameter.KEYWORD_ONLY, annotation=Request)
    yield Parameter("who", Parameter.KEYWORD_ONLY, annotation=Who)
    path, fields = command.http[1], dict(command.request.model_fields)
    for name in compile_path(path)[2]:
        kind = Annotated[fields.pop(name).rebuild_annotation(), Path()]  # type: ignore[valid-type]
        is_node = f"{{{name}:store}}" in path
        yield Parameter(name, Parameter.KEYWORD_ONLY, annotation=NodePath if is_node else kind)
    if not fields:
        return
    others: Any = create_model(
        command.name.title().replace(".", "").replace("_", ""),
        __config__=ConfigDict(extra="ignore" if command.ignores_unknown_query else "forbid"),
        **{name: (each.annotation, each) for name, each in fields.items()},  # type: ignore[call-overload]
    )
    # A body is checked once, together with the path, so that its errors read as on the bus.
    body: Any = Annotated[others, SkipValidation, Body()]
    if command.uses_query:
        yield Parameter("others", Parameter.KEYWORD_ONLY, annotation=Annotated[others, Query()])
    elif any(each.is_required() for each in fields.values()):
        yield Parameter("others", Parameter.KEYWORD_ONLY, annotation=body)
    else:
        yield Parameter("others", Parameter.KEYWORD_ONLY, annotation=body, default=None)
