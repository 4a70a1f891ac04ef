"""Every route, with every role. A new route is covered without being named here."""

import json
from typing import get_args

import pytest

from downrange_runtime.commands import Role
from downrange_runtime.specs import public_commands
from tests.gateway.walking import all_routes, ask, holding, new_token

ROLES = get_args(Role)
# No test uses this number, so nothing is found under it.
NOTHING = 4_000_000_000
# These hold no data. All but the last need no token either.
WITHOUT_RIGHT = {"/", "/console", "/console/{name}", "/healthz", "/openapi.json"}
# These promise to keep a limited token to its vehicles. Before you add one, test that it does.
FILTERING = {
    *("GET /token", "GET /health", "GET /status", "GET /events", "GET /vehicles", "GET /plans"),
    *("POST /plans/simulate", "POST /plans/size", "GET /products/{file}/trace"),
    *("GET /archive/jobs", "GET /archive/jobs/{job}", "GET /replays", "GET /replays/{replay}"),
    *("GET /files/{path}", "HEAD /files/{path}", "PUT /files/{path}", "POST /room"),
    *("GET /nodes", "GET /nodes/{path}", "GET /quotas", "DELETE /quotas/{path}"),
    *("GET /dead-letters", "GET /dead-letters/{letter}", "DELETE /dead-letters/{letter}"),
    *("POST /dead-letters/{letter}/retry", "GET /stream", "GET /events/stream"),
    *("GET /alarms", "GET /link-status", "GET /node-search", "GET /stream/digest"),
}


@pytest.fixture(scope="module")
def routes():
    return [each for each in all_routes() if each.right]


def test_every_route_declares_its_right():
    assert {each.path for each in all_routes() if not each.right} == WITHOUT_RIGHT


def test_the_routes_that_filter_are_known(routes):
    # A command's route is confined by one rule for all.
    commands = {
        " ".join(each.http).replace(":store", "").replace(":path", "") for each in public_commands()
    }
    assert {str(each) for each in routes if each.right.filters} - commands == FILTERING


def test_publishers_only_add_and_admins_alone_manage_tokens(routes):
    def needing(role):
        return {str(each) for each in routes if each.right.role == role}

    assert not [each for each in needing("read") | needing("publish") if each.startswith("DELETE")]
    assert needing("admin") >= {
        "GET /tokens",
        "POST /tokens",
        "DELETE /tokens/{name}",
        "GET /audit",
    }


@pytest.mark.parametrize("role", ROLES)
def test_each_role_reaches_its_routes_and_no_others(stack, http, routes, role):
    with holding(stack, new_token(http, role)) as caller:
        for route in routes:
            # A change that is allowed gets a broken body, or names nothing that exists.
            broken = {} if route.method in ("GET", "HEAD") else {"content": b"{"}
            if str(route) == "PUT /files/{path}":
                broken["headers"] = {"Content-Digest": "sha-256=:?:"}
            path = route.filled(NOTHING, path="a/%00")
            status, text = ask(caller, route.method, path, **broken)
            if ROLES.index(role) >= ROLES.index(route.right.role):
                assert status not in (401, 403, 500), (route, text)
            else:
                code = "read_only" if role == "read" else "forbidden"
                assert (status, json.loads(text)["code"]) == (403, code), route


def test_a_limited_token_is_refused_wherever_another_vehicle_or_none_is_named(stack, http, routes):
    with holding(stack, new_token(http, "admin", [NOTHING + 1])) as caller:
        for route in routes:
            if "{vehicle}" in route.path or not route.right.filters:
                assert ask(caller, route.method, route.filled(NOTHING))[0] == 403, route


def test_the_right_is_checked_before_the_body_is_read(stack, http):
    with holding(stack, new_token(http, "read")) as caller:
        headers = {"Content-Type": "application/json"}
        assert caller.post("/moves", content=b"{", headers=headers).status_code == 403
