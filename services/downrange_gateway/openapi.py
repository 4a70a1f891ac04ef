"""What the OpenAPI document must say beyond the routes: the tokens, and how failures look."""

from typing import Any

from fastapi import FastAPI
from fastapi.routing import iter_route_contexts

from downrange_gateway.problems import PROBLEM_JSON, Problem
from downrange_gateway.rights import right_of

_FAILURE = {
    "description": "An RFC 9457 problem document. Programs match on `code`.",
    "content": {PROBLEM_JSON: {"schema": {"$ref": "#/components/schemas/Problem"}}},
}


def mount(app: FastAPI) -> None:
    generate = app.openapi

    def described() -> dict[str, Any]:
        document = generate()
        return document if "security" in document else _complete(document, app)

    app.openapi = described  # type: ignore[method-assign]


def _complete(document: dict[str, Any], app: FastAPI) -> dict[str, Any]:
    components = document["components"]
    document["security"] = [{"token": []}]
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    components["responses"] = {"Failure": _FAILURE}
    components["schemas"]["Problem"] = Problem.model_json_schema()
    # FastAPI's own answer to a bad request, which the gateway never gives.
    for name in "HTTPValidationError", "ValidationError":
        components["schemas"].pop(name, None)
    rights = {
        (method.lower(), route.path_format): right_of(route)
        for route in iter_route_contexts(app.routes)
        for method in route.methods or ()
    }
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            operation["responses"].pop("422", None)
            operation["responses"]["default"] = {"$ref": "#/components/responses/Failure"}
            if right := rights[method, path]:
                access = "read" if right.role == "read" else "full"
                operation |= {"x-access": access, "x-role": right.role}
            else:
                operation |= {"security": [], "x-access": "open"}
    return document
