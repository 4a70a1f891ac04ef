"""The client's calls to the gateway."""

import asyncio
import logging
import re
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from datetime import date
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

import httpx
import orjson

from downrange.messages import ANSWERS_LOG, WARNING
from downrange_formats.errors import FormatError
from downrange_formats.times import format_time, is_length, is_moment, parse_duration, parse_time
from downrange_runtime.commands import COMMAND_TIMEOUT_S, Caller, Command, R
from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError, address

T = TypeVar("T")
_CONNECT_S, _RETRY_S = 10, 0.25
# When the gateway times out too, its explanation comes within this time, and is the better one.
_GRACE_S = 2
_SEE_STATUS = " See `downrange status`."
_LASTING = "unroutable", "untrusted"


def limits(answer_s: float) -> httpx.Timeout:
    """Longer than the gateway waits, so that its own explanation of a timeout arrives."""
    return httpx.Timeout(answer_s + 2 * COMMAND_TIMEOUT_S, connect=_CONNECT_S)


def _in_path(value: object, convertor: str | None) -> str:
    if convertor == "store":
        return quote(str(value).removeprefix("/"))
    # A bare `.` or `..` would be resolved away before the request is sent.
    return quote(str(value), safe="").replace(".", "%2E")


def _parameter(value: Any) -> Any:
    try:
        if is_length(value):
            return parse_duration(value)
        # An import's options may give a time without a zone the file's zone.
        if isinstance(value, date):
            return value.isoformat()
        return format_time(parse_time(value)) if is_moment(value) else value
    except FormatError as error:
        raise RefusedError(str(error), code="invalid") from None


def _trusted(url: str, ca_file: Path | None) -> ssl.SSLContext | bool:
    # Loading the root certificates takes longer than most requests.
    if not url.lower().startswith("https:"):
        return False
    try:
        return ssl.create_default_context(cafile=ca_file) if ca_file else True
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise RefusedError(f"Cannot use {ca_file} as DOWNRANGE_CA_FILE: {cause}") from None


class Gateway(Caller):
    def __init__(self, url: str, token: str, ca_file: Path | None = None) -> None:
        self._where = f"The gateway at {address(url)}"
        self._reached = False
        try:
            self._http = httpx.AsyncClient(
                base_url=f"{url.rstrip('/')}/api/v1",
                headers={"Authorization": f"Bearer {token}".encode()},  # type: ignore[arg-type]
                timeout=httpx.Timeout(120, connect=_CONNECT_S),
                # Subscriptions hold theirs for good, and must not use up those for all else.
                limits=httpx.Limits(max_connections=None, max_keepalive_connections=20),
                # A proxy from the environment cannot reach this machine's loopback.
                trust_env=httpx.URL(url).host not in ("127.0.0.1", "localhost", "::1"),
                verify=_trusted(url, ca_file),
            )
        except httpx.InvalidURL as error:
            raise RefusedError(f"DOWNRANGE_HTTP_URL is not a URL: {error}") from None

    async def close(self) -> None:
        await self._http.aclose()

    @asynccontextmanager
    async def stream(
        self, method: str, path: str, query: Mapping[str, Any] | None = None, **request: Any
    ) -> AsyncIterator[httpx.Response]:
        given = {
            name: _parameter(value) for name, value in (query or {}).items() if value is not None
        }
        try:
            async with self._http.stream(method, path, params=given, **request) as response:
                self._reached = True
                if not response.is_success:
                    raise self.failure(response.status_code, await response.aread())
                if warning := response.headers.get(WARNING):
                    logging.getLogger(ANSWERS_LOG).warning(warning)
                yield response
        except httpx.HTTPError as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise UnavailableError(
                    f"{self._where} has a certificate that is not trusted: {error}. "
                    "DOWNRANGE_CA_FILE names the certificate of a private CA.",
                    code="untrusted",
                ) from None
            raise UnavailableError(
                f"{self._where} does not answer: {str(error) or type(error).__name__}.{_SEE_STATUS}"
            ) from None

    async def chunks(
        self, path: str, query: Mapping[str, Any] | None = None
    ) -> AsyncIterator[bytes]:
        async with self.stream("GET", path, query) as response:
            async for chunk in response.aiter_bytes():
                yield chunk

    async def read(self, path: str, query: Mapping[str, Any] | None = None) -> bytes:
        async with self.stream("GET", path, query) as response:
            return await response.aread()

    async def json(self, path: str, query: Mapping[str, Any] | None = None) -> Any:
        return orjson.loads(await self.read(path, query))

    async def send(self, command: Command[R, Any], request: R) -> dict[str, Any]:
        fields, (method, route) = request.model_dump(mode="json", by_alias=True), command.http
        path = re.sub(r"{(\w+):?(\w+)?}", lambda at: _in_path(fields.pop(at[1]), at[2]), route)
        query, body = (fields, None) if command.uses_query else (None, fields or None)
        timeout = limits(command.timeout_s)
        async with self.stream(method, path, query, json=body, timeout=timeout) as response:
            return dict(orjson.loads(await response.aread()))

    async def insist(self, attempt: Callable[[], Awaitable[T]], timeout_s: float | None) -> T:
        """Try through an outage, as a request on the bus does. It must be safe to repeat."""
        began, cause = time.monotonic(), f"{self._where} did not answer"
        try:
            async with asyncio.timeout(None if timeout_s is None else timeout_s + _GRACE_S):
                while True:
                    try:
                        return await attempt()
                    except UnavailableError as error:
                        # A gateway that was never reached means a wrong address, not an outage.
                        if not self._reached or error.code in _LASTING:
                            raise
                        is_over = timeout_s is not None and time.monotonic() - began >= timeout_s
                        if is_over and error.code == "timeout":
                            raise
                        cause = f"{str(error).removesuffix(_SEE_STATUS)} No answer came"
                        if is_over:
                            break
                    await asyncio.sleep(_RETRY_S)
        except TimeoutError:
            pass
        raise UnavailableError(f"{cause} within {timeout_s:g} s.{_SEE_STATUS}", code="timeout")

    async def reach(self) -> None:
        """A connection that breaks counts as an outage only once the gateway has answered."""
        if not self._reached:
            await self.read("/token")

    def failure(self, status: int, body: bytes) -> DownrangeError:
        kind = {500: DownrangeError, 503: UnavailableError}.get(status, RefusedError)
        try:
            problem = orjson.loads(body)
            return kind(problem["detail"], code=problem["code"])
        except (ValueError, LookupError, TypeError):
            # A bare 500 is what a gateway that stops gives the requests that it cuts off.
            kind = UnavailableError if status in (500, 502, 503, 504) else DownrangeError
            return kind(f"{self._where} answered with HTTP status {status}.")
