"""The stored tokens. Only a token's SHA-256 is kept, which is enough for 256 random bits."""

import hashlib
import re
import secrets
from typing import Any

from pymongo import ReadPreference
from pymongo.errors import DuplicateKeyError

from downrange.tokens import CreatedToken, ListedToken, NewToken
from downrange_formats.errors import quote
from downrange_gateway.people.layout import TOKENS, OwnDatabase
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.logs import HIDDEN, without_secrets
from downrange_runtime.validation import suggest

MOST_TOKENS = 1_000
# They are kept so that the audit log can name whoever still tries one.
KEPT_REVOKED = 200
FORM = re.compile(r"drt_[0-9a-f]{64}")


def digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="backslashreplace")).hexdigest()


def without_tokens(text: str) -> str:
    return FORM.sub(HIDDEN, without_secrets(text))


def has_expired(expires: int | None, now_us: int) -> bool:
    return expires is not None and expires <= now_us


def _listed(stored: Document, now_us: int) -> ListedToken:
    return {
        "name": stored["name"],
        "role": stored["role"],
        "vehicles": stored["vehicles"],
        "expires": stored["expires"],
        "created": stored["created"],
        "created_by": stored["created_by"],
        "expired": has_expired(stored["expires"], now_us),
    }


class TokenStore:
    def __init__(self, database: OwnDatabase) -> None:
        self._database = database

    async def all(self) -> list[Document]:
        async with self._database.opened() as database:
            # Whatever the URL prefers, a secondary may not know of a revocation yet.
            primary: Any = ReadPreference.PRIMARY
            tokens = database[TOKENS].with_options(read_preference=primary)
            return await tokens.find(batch_size=2 * MOST_TOKENS).to_list(None)

    async def live(self, now_us: int) -> list[ListedToken]:
        found = (_listed(each, now_us) for each in await self.all() if each["live"])
        return sorted(found, key=lambda each: each["name"])

    async def create(self, new: NewToken, creator: str, now_us: int) -> CreatedToken:
        token = f"drt_{secrets.token_hex(32)}"
        stored = {
            "_id": digest(token),
            "name": new.name,
            "role": new.role,
            "vehicles": new.vehicles and sorted(set(new.vehicles)),
            "expires": new.expires_in and now_us + new.expires_in,
            "created": now_us,
            "created_by": creator,
            "live": True,
        }
        async with self._database.opened() as database:
            if await database[TOKENS].count_documents({"live": True}) >= MOST_TOKENS:
                raise RefusedError(
                    f"There are {MOST_TOKENS:,} tokens, which is the limit. Revoke some, such as "
                    "those that have expired.",
                    code="conflict",
                )
            try:
                await database[TOKENS].insert_one(stored)
            except DuplicateKeyError:
                raise RefusedError(
                    f"There is a token {new.name} already. Revoke it, or choose another name.",
                    code="conflict",
                ) from None
        return {**_listed(stored, now_us), "token": token}

    async def revoke(self, name: str, now_us: int) -> ListedToken:
        async with self._database.opened() as database:
            tokens, ending = database[TOKENS], {"$set": {"live": False, "revoked": now_us}}
            found = await tokens.find_one_and_update({"name": name, "live": True}, ending)
            if not found:
                known = suggest(name, await tokens.distinct("name", {"live": True}))
                raise RefusedError(f"There is no token {quote(name)}{known}.", code="not_found")
            older = tokens.find({"live": False}).sort("revoked", -1).skip(KEPT_REVOKED)
            if forgotten := [each["_id"] async for each in older]:
                await tokens.delete_many({"_id": {"$in": forgotten}})
        return _listed(found, now_us)
