"""No route drops a value of a parameter that is given twice."""

import re

from downrange import Sample
from tests.gateway.calling import answer_to


def takes_several(schema):
    return any(each.get("type") == "array" for each in [schema, *schema.get("anyOf", ())])


def test_every_parameter_of_every_route_takes_both_values_or_refuses_them(http, vehicle):
    outcomes = set()
    for path, operations in http.get("/openapi.json").json()["paths"].items():
        address = re.sub(r"{\w+}", str(vehicle), path.removeprefix("/api/v1"))
        for method, operation in operations.items():
            for each in operation.get("parameters", ()):
                if each["in"] != "query":
                    continue
                name, is_list = each["name"], takes_several(each["schema"])
                answer = answer_to(http, method, address, params=[(name, "1"), (name, "2")])
                is_refused = f"{name}: this route takes one value, and got 2" in answer.text
                assert is_refused != is_list, (method, path, name, answer.text)
                assert is_list or answer.status_code == 400
                outcomes.add(is_refused)
    assert outcomes == {True, False}


async def test_the_refusal_of_two_channels_names_the_route_that_takes_them(http, client, vehicle):
    await client.publish(vehicle, {"a": [Sample(0, 1, 1)], "b": [Sample(0, 2, 1)]})
    refusal = http.get(f"/vehicles/{vehicle}/samples?channel=a&channel=b")
    assert (refusal.status_code, refusal.json()["code"]) == (400, "invalid")
    assert "/vehicles/N/archive/values" in refusal.json()["detail"]
    both = http.get(f"/vehicles/{vehicle}/archive/values?channel=a&channel=b")
    assert list(both.json()["channels"]) == ["a", "b"]
    said_twice = http.get(f"/vehicles/{vehicle}/samples?channel=a&channel=a&end=&end=9")
    assert said_twice.json() == {"samples": [{"beg": 0, "end": 1, "val": 1}]}
