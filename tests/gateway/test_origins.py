import httpx
import pytest
from fastapi import FastAPI
from pydantic import ValidationError

from downrange_cli.stack.ports import free_port
from downrange_gateway.origins import readable_from
from downrange_gateway.problems import answer_with_problems
from downrange_gateway.settings import GatewaySettings
from tests.gateway.calling import http_client, listening

LISTED, ALLOWED = "https://mct.example", "Access-Control-Allow-Origin"


def preflight(http, origin, method="GET"):
    asked = {"Access-Control-Request-Method": method, "Origin": origin, "Authorization": ""}
    return http.options(
        "/vehicles", headers=asked | {"Access-Control-Request-Headers": "authorization"}
    )


def test_by_default_no_other_site_may_read(http):
    assert ALLOWED not in preflight(http, LISTED).headers
    assert ALLOWED not in http.get("/vehicles", headers={"Origin": LISTED}).headers


def test_a_listed_origin_may_read_with_a_token_and_is_told_of_refusals(stack, tmp_path):
    settings, port = tmp_path / "settings.yaml", free_port()
    settings.write_text(f"gateway: {{origins: ['{LISTED}']}}")
    url = f"http://127.0.0.1:{port}"
    gateway = stack.start("serve", "gateway", "--config", settings, DOWNRANGE_HTTP_URL=url)
    with listening(gateway, port), http_client(url, stack.connection("TOKEN")) as http:
        answer = preflight(http, LISTED)
        assert (answer.status_code, answer.headers[ALLOWED]) == (200, LISTED)
        assert "Access-Control-Allow-Credentials" not in answer.headers
        assert preflight(http, LISTED, "PUT").status_code == 400
        for path, headers, status in (
            ("/vehicles", {}, 200),
            (f"{url}/console/openmct/plugin.js", {"Authorization": ""}, 200),
            ("/vehicles", {"Authorization": ""}, 401),
            ("/vehicles/x/channels", {}, 400),
        ):
            answer = http.get(path, headers=headers | {"Origin": LISTED})
            assert (answer.status_code, answer.headers[ALLOWED]) == (status, LISTED)
        for other in "http://mct.example", f"{LISTED}:444", f"{LISTED}.test", "null":
            assert ALLOWED not in preflight(http, other).headers
            assert ALLOWED not in http.get("/vehicles", headers={"Origin": other}).headers


async def test_an_unforeseen_failure_can_be_read_too():
    app = FastAPI()
    answer_with_problems(app)
    app.get("/")(lambda: 1 / 0)
    transport = httpx.ASGITransport(readable_from([LISTED], app), raise_app_exceptions=False)
    async with httpx.AsyncClient(transport=transport) as http:
        answer = await http.get("http://gateway/", headers={"Origin": LISTED})
    assert (answer.status_code, answer.headers[ALLOWED]) == (500, LISTED)


@pytest.mark.parametrize(
    ("written", "sent"),
    [
        ("HTTPS://MCT.Example:443/", LISTED),
        ("http://[::1]:8000", "http://[::1]:8000"),
        ("http://bücher.example", "http://xn--bcher-kva.example"),
    ],
)
def test_an_origin_is_kept_as_browsers_send_it(written, sent):
    assert GatewaySettings(origins=[written]).origins == (sent,)


@pytest.mark.parametrize(
    "written",
    [
        *("*", "null", "", "mct.example", "localhost:8000", "file:///a", "https://*.example"),
        *(f"{LISTED}/mct", f"{LISTED}?a", f"{LISTED}:99999", "https://me@mct.example"),
    ],
)
def test_what_is_no_origin_is_refused(written):
    with pytest.raises(ValidationError, match="no path and no wildcard"):
        GatewaySettings(origins=[written])
