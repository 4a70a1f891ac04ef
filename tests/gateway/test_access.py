import re
import ssl
from http.client import HTTPConnection
from types import SimpleNamespace

import pytest
import trustme

from downrange import Client, RefusedError, UnavailableError
from downrange_cli.stack.ports import free_port
from tests.gateway.calling import answer_to, http_client, listening

ADMINS_READS = {"/api/v1/tokens", "/api/v1/audit"}
READING_POSTS = {"/api/v1/plans/simulate", "/api/v1/plans/size"}
READING_POSTS |= {
    f"/api/v1/commands/catalog.{each}" for each in ("list", "rejected", "follow", "locate")
}


@pytest.fixture(scope="module")
def secure(stack, tmp_path_factory):
    """A second gateway, with TLS and two read-only tokens."""
    folder, authority, port = tmp_path_factory.mktemp("tls"), trustme.CA(), free_port()
    issued = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    issued.cert_chain_pems[0].write_to_path(folder / "gateway.pem")
    issued.private_key_pem.write_to_path(folder / "gateway.key")
    settings = tls_settings(folder, "gateway.pem", "gateway.key")
    url = f"https://127.0.0.1:{port}"
    variables = {"DOWNRANGE_HTTP_URL": url, "DOWNRANGE_READ_TOKEN": "old, new"}
    with listening(stack.start("serve", "gateway", "--config", settings, **variables), port):
        trust = ssl.create_default_context(cafile=folder / "ca.pem")
        yield SimpleNamespace(
            url=url, folder=folder, http=lambda token: http_client(url, token, verify=trust)
        )


def tls_settings(folder, certificate, key):
    path = folder / f"{certificate}-{key}.yaml"
    path.write_text(
        f"gateway: {{tls: {{certificate: {folder / certificate}, key: {folder / key}}}}}"
    )
    return path


def every_route(http):
    paths = http.get("/openapi.json").json()["paths"]
    assert "/api/v1/vehicles/{vehicle}/samples" in paths
    listed = [(method, path) for path in paths.keys() - {"/healthz"} for method in paths[path]]
    unlisted = [("get", "/api/v1/openapi.json"), ("head", "/api/v1/files/a"), ("get", "/nowhere")]
    # No test uses this number, so nothing is found under it.
    return [(method, re.sub(r"{\w+}", "4000000000", path)) for method, path in listed + unlisted]


@pytest.mark.parametrize("header", ["", "Bearer", "Bearer wrong", "Basic {}", "Bearer {}x"])
def test_no_route_answers_without_the_token(stack, http, header):
    headers = {"Authorization": header.format(stack.connection("TOKEN"))}
    for method, path in every_route(http):
        response = http.request(method, stack.connection("HTTP_URL") + path, headers=headers)
        assert response.status_code == 401
        assert method == "head" or response.json()["code"] == "unauthorized"
        assert response.headers["WWW-Authenticate"] == "Bearer"


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/healthz", 200),
        ("GET", "/console/no-such-file.js", 404),
        ("GET", "/console/api/v1/vehicles", 404),
        ("GET", "/console//etc/passwd", 404),
        ("POST", "/console/", 401),
        ("GET", "/consoles", 401),
        ("GET", "/console/../api/v1/vehicles", 401),
        ("GET", "/console/%2e%2e%2fapi/v1/vehicles", 401),
        ("GET", "/console/..%5capi/v1/vehicles", 401),
        ("GET", "//api/v1/vehicles", 401),
    ],
)
def test_the_open_paths_lead_nowhere_else(stack, method, path, status):
    # httpx would tidy the path before it is sent.
    connection = HTTPConnection(stack.connection("HTTP_URL").removeprefix("http://"))
    connection.request(method, path)
    assert connection.getresponse().status == status
    connection.close()


def test_a_read_only_token_reads_every_route_and_changes_nothing(secure):
    with secure.http("new") as reader:
        for method, path in every_route(reader):
            response = answer_to(reader, method, secure.url + path)
            if (method in ("get", "head") and path not in ADMINS_READS) or path in READING_POSTS:
                assert response.status_code not in (401, 403), path
            else:
                assert (response.status_code, response.json()["code"]) == (403, "read_only"), path


def test_each_token_has_its_access(stack, secure):
    expected = {"old": "read", "new": "read", stack.connection("TOKEN"): "full", "old, new": None}
    for token, access in expected.items():
        with secure.http(token) as caller:
            assert caller.get("/token").json().get("access") == access


async def test_the_client_trusts_a_private_ca_only_when_told(secure, monkeypatch):
    monkeypatch.delenv("DOWNRANGE_CA_FILE", raising=False)
    async with Client(http_url=secure.url, token="new") as client:
        with pytest.raises(UnavailableError, match=r"not trusted.*DOWNRANGE_CA_FILE"):
            await client.vehicles()
    for name, cause in ("missing.pem", "No such file"), ("gateway.key", "no PEM certificate"):
        async with Client(http_url=secure.url, token="new", ca_file=secure.folder / name) as client:
            with pytest.raises(RefusedError, match=cause):
                await client.vehicles()
    monkeypatch.setenv("DOWNRANGE_CA_FILE", str(secure.folder / "ca.pem"))
    async with Client(http_url=secure.url, token="new") as client:
        assert await client.channels(4_000_000_000) == []


@pytest.mark.parametrize(
    ("certificate", "key", "cause"),
    [
        ("gateway.pem", "missing.key", "missing.key: No such file"),
        ("ca.pem", "gateway.key", "not a certificate and its key"),
    ],
)
def test_unusable_tls_files_stop_the_gateway(stack, secure, certificate, key, cause):
    settings = tls_settings(secure.folder, certificate, key)
    assert cause in stack.run("serve", "gateway", "--config", settings, status=1).stderr


def test_the_full_token_cannot_be_handed_out_as_read_only(stack):
    both = f"other,{stack.connection('TOKEN')}"
    said = stack.run("serve", "gateway", status=1, DOWNRANGE_READ_TOKEN=both).stderr
    assert "a token of their own" in said
    assert stack.connection("TOKEN") not in said
