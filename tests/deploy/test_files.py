"""The deployment's files, checked without running them."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import pytest
import yaml

from downrange_cli.stack import broker_guard, rabbitmq
from downrange_formats.sizes import parse_size
from downrange_runtime.disk import Space
from downrange_runtime.environment import Environment
from downrange_runtime.errors import RefusedError
from downrange_runtime.specs import installed_services
from tests.deploy.compose import BASE, ROOT, TLS, load
from tests.stacks import DOWNRANGE

RULES = ROOT / "deploy/prometheus"
UNITS = ROOT / "deploy/systemd"


def check(*command):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_the_compose_files_fit_their_schema():
    schema = "--builtin-schema", "vendor.compose-spec"
    check(
        sys.executable,
        "-m",
        "check_jsonschema",
        *schema,
        BASE,
        TLS,
        ROOT / "deploy/link/compose.yml",
    )


@pytest.mark.parametrize("name", ["DOWNRANGE_PASSWORD", "DOWNRANGE_TOKEN"])
def test_there_is_no_default_password(variables, name):
    with pytest.raises(KeyError, match=name):
        load(BASE, **variables | {name: ""})


def test_only_the_broker_and_the_gateway_are_published_and_on_loopback_unless_asked(variables):
    def published(**more):
        services = load(BASE, TLS, **variables | more)["services"]
        return {name: each["ports"] for name, each in services.items() if "ports" in each}

    assert published() == {"rabbitmq": ["127.0.0.1:5672:5672"], "gateway": ["127.0.0.1:8080:8080"]}
    asked = published(DOWNRANGE_BIND="0.0.0.0", DOWNRANGE_HTTP_PORT="8080-8081")
    assert asked["gateway"] == ["0.0.0.0:8080-8081:8080"]


def test_a_links_port_is_published_only_when_asked_and_on_loopback(variables):
    ports = load(BASE, ROOT / "deploy/link/compose.yml", **variables)["services"]["link"]["ports"]
    assert ports == [f"127.0.0.1:50000:50000/{each}" for each in ("tcp", "udp")]


def test_every_service_is_deployed_can_scale_and_is_watched(variables):
    scraped = yaml.safe_load((RULES / "prometheus.yml").read_text())["scrape_configs"]
    assert set(scraped[0]["dns_sd_configs"][0]["names"]) == set(installed_services())
    for name in installed_services():
        asked = variables | {f"DOWNRANGE_{name.upper()}_REPLICAS": "3"}
        service = load(BASE, **asked)["services"][name]
        assert (service["command"], service["deploy"]) == (["serve", name], {"replicas": "3"})
        assert f'service="{name}"' in (RULES / "alerts.yml").read_text()


def test_the_servers_are_pinned_and_no_command_holds_a_secret(variables):
    services = load(BASE, TLS, **variables)["services"]
    for name in "mongodb", "rabbitmq":
        assert re.fullmatch(r"\w+:\d+\.\d+\.\d+", services[name]["image"])
    for each in services.values():
        commands = str([each.get(key) for key in ("entrypoint", "command", "healthcheck")])
        assert not any(secret in commands for secret in variables.values())


def test_the_deployed_broker_has_the_local_one_s_bounds_on_subscribers():
    deployed = json.loads((ROOT / "deploy/rabbitmq/definitions.json").read_text())
    assert deployed["policies"] == rabbitmq.definitions("")["policies"]
    assert rabbitmq.DEFAULT_PREFETCH in (ROOT / "deploy/rabbitmq/advanced.config").read_text()


def test_the_deployed_broker_has_the_local_one_s_settings_for_the_disk_and_for_lag():
    lines = (ROOT / "deploy/rabbitmq/rabbitmq.conf").read_text().splitlines()
    deployed = dict(line.split(" = ") for line in lines if not line.startswith("#"))
    local = broker_guard.disk_settings(Space.of("", 0, 10**12, None)) | {rabbitmq.STAMPING: "false"}
    for key, value in local.items():
        assert deployed[key] == value or parse_size(deployed[key]) == int(value)
    assert broker_guard.PREALLOCATE in (ROOT / "deploy/rabbitmq/advanced.config").read_text()


def test_the_systemd_units_verify(tmp_path):
    for each in "downrange@.service", "downrange.target":
        shutil.copy(UNITS / each, tmp_path)
    instances = (f"downrange@{each}.service" for each in ("ingest-2", *installed_services()))
    units = [tmp_path / each for each in (*instances, "downrange.target")]
    # It only warns of an unknown key.
    assert "downrange" not in check("systemd-analyze", "verify", *units).stderr


@pytest.mark.parametrize("instance", ["quota", "quota-2", "link", "alarms"])
def test_a_unit_s_instance_names_its_service(instance, tmp_path):
    line = re.search(r"ExecStart=(.*)", (UNITS / "downrange@.service").read_text())[1]
    escapes = {"%%": "%", "$$": "$", "%i": instance, "/opt/downrange/bin/downrange": DOWNRANGE}
    line = re.sub("|".join(map(re.escape, escapes)), lambda match: escapes[match[0]], line)
    variables = {"DOWNRANGE_HOME": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(shlex.split(line), env=variables, capture_output=True, text=True)
    # An unknown name would end with 2, before the servers are looked for.
    assert (done.returncode, "DOWNRANGE_AMQP_URL is not set" in done.stderr) == (1, True)


def test_each_alert_fires_when_it_should_and_not_before():
    [group] = yaml.safe_load((RULES / "alerts.yml").read_text())["groups"]
    cases = (RULES / "alerts.test.yml").read_text()
    assert set(re.findall(r"alertname: (\w+)", cases)) == {each["alert"] for each in group["rules"]}
    check("promtool", "check", "config", RULES / "prometheus.yml")
    check("promtool", "test", "rules", RULES / "alerts.test.yml")


def test_certificates_name_the_given_hosts_and_are_renewed_under_the_same_ca(tmp_path):
    script, folder = ROOT / "deploy/tls/certificates.sh", tmp_path / "my keys"
    check("sh", script, folder)
    ca = (folder / "ca.crt").read_bytes()
    check("sh", script, folder, "ground.example", "192.0.2.7", "2001:db8::7")
    assert (folder / "ca.crt").read_bytes() == ca
    assert folder.stat().st_mode & 0o077 == (folder / "ca.key").stat().st_mode & 0o077 == 0
    verify = "openssl", "verify", "-x509_strict", "-CAfile", folder / "ca.crt"
    for name in ("-verify_hostname", "ground.example"), ("-verify_ip", "2001:db8::7"):
        check(*verify, *name, folder / "gateway.pem")
    assert subprocess.run(["sh", script, folder, "a,URI:b"], capture_output=True).returncode == 2


@pytest.mark.parametrize(
    ("url", "added"),
    [
        ("amqps://u:p@a,b", "/?cafile={}"),
        ("amqps://u:p@a/v?heartbeat=5", "&cafile={}"),
        ("amqps://a/?cafile=own.crt", ""),
        ("amqp://a/", ""),
        ("mongodb://a/?tls=true", "&tlsCAFile={}"),
        ("mongodb://a/?tls=true&tlscafile=own.crt", ""),
        ("mongodb://a/?replicaSet=r", ""),
        ("mongodb+srv://a/", "?tlsCAFile={}"),
        ("mongodb+srv://a/?tls=false", ""),
    ],
)
def test_the_ca_file_is_added_to_urls_that_mean_tls(tmp_path, url, added):
    name, ca = "amqp_url" if url.startswith("amqp") else "mongo_url", tmp_path / "a & b.crt"
    environment = Environment(**{name: url}, ca_file=ca)
    if added:
        with pytest.raises(RefusedError, match="not a file"):
            environment.require(name)
    ca.touch()
    assert environment.require(name) == url + added.format(f"{tmp_path}/a%20%26%20b.crt")
