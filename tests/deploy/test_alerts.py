"""The alerts, against the metrics of running services."""

import re

import httpx
import pytest
import yaml

from downrange import DownrangeError
from downrange_runtime.specs import installed_services
from tests.deploy.compose import ROOT


async def test_every_metric_and_label_of_the_alerts_is_exported(client, station, vehicle):
    with pytest.raises(DownrangeError):
        await client.publish(vehicle, {"x": []}, stream="unknown")
    await station.dead_letters()
    await client.vehicles()
    pages = ""
    for name in installed_services():
        monitor = (await client.requester.command(f"{name}.health"))["monitor"]
        pages += httpx.get(f"http://{monitor}/metrics", timeout=60, trust_env=False).text
    [group] = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())["groups"]
    for rule in group["rules"]:
        names = re.findall(r"\b(?:downrange|process)_\w+", rule["expr"])
        labels = re.findall(r'(\w+)=~?"', rule["expr"])
        labels += re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", rule["expr"])))
        for name in names:
            assert f"# TYPE {name} " in pages
            # A counter of failures has no series until the first.
            if series := re.search(rf"^{name}(\{{.*\}})? ", pages, re.MULTILINE):
                for label in set(labels) - {"job", "service"}:
                    assert f'{label}="' in series[0], rule["alert"]
