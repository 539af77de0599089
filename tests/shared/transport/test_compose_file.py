"""What can be checked of the Compose files without Docker."""

import json
import re
import shutil

import pytest
import yaml
from typer.testing import CliRunner

from tertia.main import app
from tertia.replica import ensure_site
from tertia_agent.scheduling.load_site import load_site, read_site
from tertia_lab.examples import site_document
from tertia_shared.core.errors import InputError
from tests.support.command import ROOT


def compose(pool, ids, *arguments):
    for index, site_id in enumerate(ids):
        (pool / f"${index}.json").write_text(json.dumps(site_document("paper", 1, site_id, index)))
    result = CliRunner().invoke(app, ["compose", str(pool), *arguments], catch_exceptions=False)
    return yaml.safe_load(result.stdout)


def test_each_site_mounts_only_its_own_file_and_volume(tmp_path):
    ids = ["broker", "Hof 1", "hof 1", "hof-1", "語", "${HOME}"]
    document = compose(tmp_path, ids, "--image", "mine:1")
    sites = {name: service for name, service in document["services"].items() if name.startswith("site-")}
    assert len(sites) == len(ids)
    for index, (name, service) in enumerate(sites.items()):
        assert re.fullmatch(r"[a-z0-9_-]{1,40}", name)
        file, volume = service["volumes"]
        assert (file["source"], file["read_only"]) == (f"{tmp_path}/$${index}.json", True)
        assert volume == f"{name}:/state"
        assert name in document["volumes"]
    assert {service["image"] for service in document["services"].values()} == {"mine:1"}
    assert "build" not in document["services"]["broker"]


def test_a_site_loads_from_what_its_container_mounts(tmp_path):
    pool = shutil.copytree(ROOT / "examples" / "home", tmp_path / "pool")
    (pool / "prices.csv").rename(tmp_path / "prices.csv")
    site = pool / "home.yaml"
    site.write_text(site.read_text().replace("prices.csv", "{file: ../prices.csv}"))
    (pool / "neighbour.csv").touch()
    service = compose(pool, [])["services"]["site-home"]
    container = tmp_path / "container"
    (container / "site").mkdir(parents=True)
    for mount in service["volumes"][:-1]:
        shutil.copy(mount["source"], container / mount["target"][1:])
    assert len(service["volumes"]) == 5
    assert read_site(container / service["command"][-1][1:]) == read_site(site)


def test_the_printed_services_are_those_of_the_repositorys_file(tmp_path):
    printed, kept = compose(tmp_path, ["a"]), yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    broker = printed["services"]["broker"]
    assert broker["build"]["context"] == str(ROOT)
    broker["build"]["context"] = "."
    broker["environment"]["TERTIA_JOIN_TOKEN"] = "${TERTIA_JOIN_TOKEN:-}"
    broker["volumes"].append("agent-access:/srv/tertia/broker/access/agent")
    assert printed["services"]["coordinator"]["environment"].pop("TERTIA_EXPECTED_AGENTS") == "1"
    for name in ("broker", "coordinator", "tso-sim"):
        assert printed["services"][name] == kept["services"][name]
    assert printed["networks"] == kept["networks"]


def test_a_pool_with_one_id_twice_gets_no_file(tmp_path):
    with pytest.raises(InputError, match="is also the id of"):
        compose(tmp_path, ["a", "a"])


def test_a_replica_makes_a_site_of_its_own_once(tmp_path):
    one, other = load_site(ensure_site(tmp_path / "1", "aaa")), load_site(ensure_site(tmp_path / "2", "bbb"))
    assert (one.id, other.id) == ("site-aaa", "site-bbb")
    assert one.devices != other.devices
    assert load_site(ensure_site(tmp_path / "1", "recreated")) == one
