"""The format of the gateway's database, and opening it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pymongo import IndexModel
from pymongo.errors import OperationFailure

from downrange_runtime.database import Database
from downrange_runtime.errors import UnavailableError

DATABASE = "gateway"
FORMAT_VERSION = 1
TOKENS, AUDIT = "tokens", "audit"
COLLECTIONS = {
    # A revoked token gives up its name.
    TOKENS: [IndexModel("name", unique=True, partialFilterExpression={"live": True})],
    AUDIT: [IndexModel(["shelf", "_id"])],
}
NOT_GRANTED = "not_granted"
_UNAUTHORIZED = 13


class OwnDatabase:
    """A gateway serves without it, because an account made for release 0.2.0 may not reach it."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._is_prepared = False
        self._preparing = asyncio.Lock()

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[Database]:
        """Raises `UnavailableError`, with the code `not_granted` if the account lacks the right."""
        try:
            if not self._is_prepared:
                await self._prepare()
            with self._database.reporting_outages():
                yield self._database
        except UnavailableError as error:
            cause = error.__cause__
            if not (isinstance(cause, OperationFailure) and cause.code == _UNAUTHORIZED):
                raise
            raise UnavailableError(
                "Named tokens and the audit log need the role readWrite on the database "
                f"{self._database.name}. Grant it to the gateway's MongoDB user.",
                code=NOT_GRANTED,
            ) from None

    async def _prepare(self) -> None:
        async with self._preparing:
            if not self._is_prepared:
                await self._database.prepare(FORMAT_VERSION, COLLECTIONS)
                self._is_prepared = True
