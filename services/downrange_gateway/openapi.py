"""What the OpenAPI document must say beyond the routes: the tokens, and how failures look."""

from typing import Any

from fastapi import FastAPI

from downrange_gateway.auth import is_open, may_call, role_needed
from downrange_gateway.problems import PROBLEM_JSON, Problem

_FAILURE = {
    "description": "An RFC 9457 problem document. Programs match on `code`.",
    "content": {PROBLEM_JSON: {"schema": {"$ref": "#/components/schemas/Problem"}}},
}


def mount(app: FastAPI) -> None:
    generate = app.openapi

    def described() -> dict[str, Any]:
        document = generate()
        return document if "security" in document else _complete(document)

    app.openapi = described  # type: ignore[method-assign]


def _complete(document: dict[str, Any]) -> dict[str, Any]:
    components = document["components"]
    document["security"] = [{"token": []}]
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    components["responses"] = {"Failure": _FAILURE}
    components["schemas"]["Problem"] = Problem.model_json_schema()
    # FastAPI's own answer to a bad request, which the gateway never gives.
    for name in "HTTPValidationError", "ValidationError":
        components["schemas"].pop(name, None)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            operation["responses"].pop("422", None)
            operation["responses"]["default"] = {"$ref": "#/components/responses/Failure"}
            operation["x-access"] = "read" if may_call("read", method.upper(), path) else "full"
            if is_open(method.upper(), path):
                operation |= {"security": [], "x-access": "open"}
            else:
                operation["x-role"] = role_needed(method.upper(), path)
    return document
