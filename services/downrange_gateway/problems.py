"""Every failure as an RFC 9457 problem document."""

from collections.abc import Mapping
from http import HTTPStatus

import orjson
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from pymongo.errors import PyMongoError
from starlette.exceptions import HTTPException

from downrange_formats.errors import FormatError
from downrange_gateway.rights import Bearer, ForbiddenError
from downrange_runtime.database import is_outage
from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError
from downrange_runtime.logs import get_logger

log = get_logger(__name__)

PROBLEM_JSON = "application/problem+json"
_STATUS_OF_CODE = {"not_found": 404, "conflict": 409, "too_large": 413}
_STATUS_OF_CODE |= dict.fromkeys(("quota_exceeded", "disk_full"), 507)
_STATUS_OF_CODE |= dict.fromkeys(("busy", "not_built", "ambiguous", "state_unreadable"), 409)


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str
    code: str


def problem(
    status: int, detail: str, code: str, headers: Mapping[str, str] | None = None
) -> JSONResponse:
    # JSON can bring half of a surrogate pair, which cannot be sent back.
    detail = detail.encode(errors="backslashreplace").decode()
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail, code=code)
    return JSONResponse(body.model_dump(), status, headers, PROBLEM_JSON)


async def _answer(request: Request, error: Exception) -> JSONResponse:
    state = request.scope.setdefault("state", {})
    if isinstance(error, DownrangeError) and "bearer" in state:
        error = _as_told_to(state["bearer"], error)
    answer = _problem_for(error)
    # For the audit log.
    state["code"] = orjson.loads(answer.body)["code"]
    return answer


def _as_told_to(who: Bearer, error: DownrangeError) -> DownrangeError:
    """The figures of a quota above the bearer's vehicles are those of other vehicles too."""
    container = str(error).partition(" has a quota of ")[0]
    if error.code != "quota_exceeded" or who.sees_path(container):
        return error
    return RefusedError("A quota that all vehicles share has no room for it.", code=error.code)


def _problem_for(error: Exception) -> JSONResponse:
    if isinstance(error, HTTPException):
        # FastAPI wraps every failure to read a body in the same exception, so unwrap it.
        if isinstance(error.__cause__, DownrangeError):
            error = error.__cause__
        elif isinstance(error.__cause__, RecursionError):
            error = RefusedError("The body is nested too deeply.", code="invalid")
    if isinstance(error, PyMongoError) and is_outage(error):
        error = UnavailableError("MongoDB does not answer. See `downrange status`.")
    if isinstance(error, ForbiddenError):
        challenge = {"WWW-Authenticate": 'Bearer error="insufficient_scope"'}
        return problem(403, str(error), error.code, challenge)
    if isinstance(error, DownrangeError):
        status = 400 if isinstance(error, RefusedError) else 500
        status = 503 if isinstance(error, UnavailableError) else status
        return problem(_STATUS_OF_CODE.get(error.code, status), str(error), error.code)
    if isinstance(error, FormatError):
        return problem(400, str(error), "invalid")
    if isinstance(error, RequestValidationError):
        findings = (
            f"{str(each['loc'][-1])[:60]}: {each['msg'].removeprefix('Value error, ')}"
            for each in error.errors()[:10]
        )
        return problem(400, "; ".join(findings), "invalid")
    if isinstance(error, HTTPException):
        code = HTTPStatus(error.status_code).name.lower()
        return problem(error.status_code, error.detail, code, error.headers)
    if isinstance(error, PyMongoError):
        # The server logs only exceptions that have no handler, so log this one here.
        log.error("database_refused", exc_info=error)
    return problem(500, "The gateway failed; its log has the cause.", "failed")


def answer_with_problems(app: FastAPI) -> None:
    known = DownrangeError, FormatError, PyMongoError, RequestValidationError, HTTPException
    for kind in *known, Exception:
        app.add_exception_handler(kind, _answer)
