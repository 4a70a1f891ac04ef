"""The dead letters through the gateway, whose routes take one letter at a time."""

from urllib.parse import quote

from downrange.http import Gateway
from downrange_runtime.dead_letters import Choice, Done, Listing, WholeLetter
from downrange_runtime.errors import RefusedError

# The most that the gateway lists.
PAGE = 1_000


class RemoteLetters:
    """It has the methods of `DeadLetters`."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway

    async def list(self, limit: int, choice: Choice) -> Listing:
        query = {"limit": min(limit, PAGE), "queue": choice.queue, "code": choice.code}
        return Listing(**await self._gateway.json("/dead-letters", query))

    async def count(self) -> int:
        return (await self.list(1, Choice())).count

    async def show(self, identity: str) -> WholeLetter:
        return WholeLetter(**await self._gateway.json(_path(identity)))

    async def retry(self, choice: Choice) -> Done:
        return await self._remove(choice, "POST", "/retry")

    async def drop(self, choice: Choice) -> Done:
        return await self._remove(choice, "DELETE", "")

    async def _remove(self, choice: Choice, method: str, suffix: str) -> Done:
        result = Done()

        async def remove(identity: str) -> None:
            try:
                if choice.ids and not choice.takes(await self.show(identity)):
                    result.missing.append(identity)
                    return
                async with self._gateway.stream(method, _path(identity) + suffix):
                    result.done.append(identity)
            except RefusedError as error:
                if error.code == "conflict":
                    result.failed[identity] = str(error).partition(" stays: ")[2] or str(error)
                elif error.code != "not_found":
                    raise
                elif choice.ids:
                    result.missing.append(identity)

        for identity in sorted(choice.ids):
            await remove(identity)
        if choice.ids:
            return result
        page = await self.list(PAGE, choice)
        # A letter that is retried may come back as a new one, so the first count sets an end.
        left = page.count
        while fresh := [each.id for each in page.dead_letters if each.id not in result.failed][
            :left
        ]:
            for identity in fresh:
                await remove(identity)
            left -= len(fresh)
            if len(page.dead_letters) < PAGE:
                break
            page = await self.list(PAGE, choice)
        return result


def _path(identity: str) -> str:
    return f"/dead-letters/{quote(identity, safe='').replace('.', '%2E')}"
