"""The tokens that a gateway honours. Checking one reads only memory.

The named ones are a copy of the database's, read anew every second. A copy older than `TRUSTED_S`
is not trusted, so a gateway that is cut off cannot go on honouring a revoked token.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping

from downrange_formats.times import now_us
from downrange_gateway.people.tokens import FORM, digest, has_expired
from downrange_gateway.rights import Bearer
from downrange_runtime.database import Document
from downrange_runtime.environment import Environment
from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError

RENEW_EVERY_S, TRUSTED_S = 1, 4
# However many unknown tokens arrive, the database is asked only this often.
LEAST_PAUSE_S = 0.2
_PATIENCE_S = 5


class UnauthorizedError(RefusedError):
    """The token is missing, unknown, expired or revoked. The status is 401."""

    code = "unauthorized"

    def __init__(self, name: str | None = None, state: str = "unknown") -> None:
        self.name, self.state = name, state
        super().__init__(
            f"The token {name} is {state}. An admin can create a new one."
            if name
            else "Send `Authorization: Bearer TOKEN`, with a token that this gateway knows. "
            "The command and the client take it from DOWNRANGE_TOKEN."
        )


def tokens_of(environment: Environment) -> dict[str, Bearer]:
    full = environment.require("token")
    reading = (environment.read_token or "").replace(",", " ").split()
    if full in reading:
        raise RefusedError(
            "DOWNRANGE_READ_TOKEN holds DOWNRANGE_TOKEN, which may change everything. "
            "Give readers a token of their own."
        )
    tokens = dict.fromkeys(reading, Bearer("DOWNRANGE_READ_TOKEN", "read"))
    return tokens | {full: Bearer("DOWNRANGE_TOKEN", "admin")}


def _bearer(stored: Document) -> Bearer:
    vehicles = None if stored["vehicles"] is None else frozenset(stored["vehicles"])
    return Bearer(stored["name"], stored["role"], vehicles, stored["expires"])


class Keyring:
    def __init__(
        self,
        fixed: Mapping[str, Bearer],
        read: Callable[[], Awaitable[list[Document]]],
        clock_s: Callable[[], float] = time.monotonic,
    ) -> None:
        """`fixed` are the tokens of the variables, which need no database."""
        self._fixed = {digest(token): bearer for token, bearer in fixed.items()}
        self._read, self._clock_s = read, clock_s
        self._named: dict[str, Document] = {}
        self._as_of = self._tried_at = -math.inf
        self._reading: asyncio.Task[None] | None = None

    async def admit(self, token: str) -> Bearer:
        """As `check`, but it asks the database about a token that may be newer than the copy."""
        key = digest(token)
        if key not in self._fixed:
            if not FORM.fullmatch(token):
                raise UnauthorizedError
            if key not in self._named or self._is_stale:
                await self.renew()
        return self.check(token)

    def check(self, token: str) -> Bearer:
        """Raises `UnauthorizedError`, or `UnavailableError` while the copy is too old."""
        key = digest(token)
        if bearer := self._fixed.get(key):
            return bearer
        if not (stored := self._named.get(key)):
            raise UnauthorizedError
        if not stored["live"]:
            raise UnauthorizedError(stored["name"], "revoked")
        if has_expired(stored["expires"], now_us()):
            raise UnauthorizedError(stored["name"], "expired")
        if self._is_stale:
            raise _cannot_check()
        return _bearer(stored)

    async def keep_fresh(self) -> None:
        # With no named token there is none to revoke, and a new one is looked up when it comes.
        if any(each["live"] for each in self._named.values()):
            await self.renew()

    async def renew(self) -> None:
        """Return with a copy that is no older than this call. Callers share their readings."""
        asked = self._clock_s()
        try:
            async with asyncio.timeout(_PATIENCE_S):
                while self._as_of < asked:
                    if self._reading is None or self._reading.done():
                        self._reading = asyncio.create_task(self._copy())
                        self._reading.add_done_callback(lambda t: t.cancelled() or t.exception())
                    await asyncio.shield(self._reading)
        except (TimeoutError, DownrangeError) as error:
            # The cause names servers, and whoever asks has not been identified.
            raise _cannot_check() from error

    @property
    def _is_stale(self) -> bool:
        return self._clock_s() - self._as_of > TRUSTED_S

    async def _copy(self) -> None:
        await asyncio.sleep(max(0, self._tried_at + LEAST_PAUSE_S - self._clock_s()))
        self._tried_at = began = self._clock_s()
        self._named = {each["_id"]: each for each in await self._read()}
        self._as_of = began


def _cannot_check() -> UnavailableError:
    return UnavailableError(
        "The gateway cannot check named tokens, because it cannot read its database. Try again."
    )
