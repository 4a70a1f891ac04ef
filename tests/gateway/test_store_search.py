from tests.gateway.calling import http_client
from tests.gateway.walking import new_token


async def test_a_search_takes_its_text_literally_and_keeps_to_the_token(stack, client, new_vehicle):
    own, other = new_vehicle(), new_vehicle()
    paths = [f"/vehicles/{each}/deep/Sought({own}).txt" for each in (own, other)]
    for path in paths:
        await client.store.write(path, b"")

    def search(http, **query):
        found = http.get("/node-search", params={"contains": f"sought({own})"} | query).json()
        return [each["path"] for each in found["nodes"]], found["more"]

    with http_client(url := stack.connection("HTTP_URL"), stack.connection("TOKEN")) as admin:
        assert search(admin) == (sorted(paths), False)
        assert search(admin, limit=1)[1]
        with http_client(url, new_token(admin, "read", [own])["token"]) as limited:
            assert search(limited, limit=1) == (paths[:1], False)
