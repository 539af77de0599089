"""`tertia demo --live`, and the parts of it that docker-compose.live.yml runs."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from datetime import datetime

import httpx
import numpy as np
import pytest
import yaml

from tertia_agent.site.schema import Site
from tertia_lab.examples import live_street, site_document
from tertia_shared.broker.local import Broker
from tertia_shared.market.prices import MarketPrices
from tertia_shared.protocol.subjects import Role
from tests.support.broker import free_port
from tests.support.command import ROOT, environment, tertia, wait_for

COMPOSE = yaml.safe_load((ROOT / "docker-compose.live.yml").read_text())["services"]
HALF_PAST = datetime.fromisoformat("2021-06-15T11:30+02:00")


def settled(url, count):
    time.sleep(1)  # Each call brings the statements up to date.
    with suppress(httpx.TransportError):
        lines = httpx.get(f"{url}/v1/settlement", trust_env=False, timeout=60).json()["activations"]
        return len(lines) >= count and lines[count - 1]["status"] == "final" and lines


def test_the_homes_keep_their_hours_and_the_market_has_their_prices(tmp_path):
    home, usual = Site.model_validate(live_street.home(0)), site_document("street", 0, "p0001")
    assert home.devices[1].actual_kw[0] == usual["devices"][1]["actual_kw"][11 * 60]
    assert home.devices[1].forecast_kw[0] == usual["devices"][1]["forecast_kw"][11 * 4]
    prices = MarketPrices(live_street.write_market(tmp_path))
    day_ahead = [prices.actual("day_ahead", start) for start in home.grid.edges[:-1]]
    np.testing.assert_allclose(day_ahead, 1000 * np.array(home.tariff.buy_eur_per_kwh))
    assert prices.actual("up", HALF_PAST) > prices.actual("day_ahead", HALF_PAST) + 100


def test_the_compose_file_expects_its_own_homes():
    homes = [name for name in COMPOSE if name.startswith("home-")]
    assert [COMPOSE[name]["command"][-1] for name in homes] == [str(n + 1) for n in range(live_street.HOMES)]
    assert COMPOSE["coordinator"]["environment"]["TERTIA_EXPECTED_AGENTS"] == str(len(homes))


@pytest.mark.parametrize("option", ["--prosumers=0", "--method=admm", "--out=elsewhere"])
def test_an_option_that_does_not_fit_is_named(option):
    run = tertia("demo", "--live", option)
    assert run.returncode == 2
    assert option.partition("=")[0] in run.stderr


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_street_is_called_covers_for_a_battery_and_is_paid(spawn):
    command = spawn("demo", "--live", "--coordinator-port", 0, "--tso-port", 0, "--json")
    url = json.loads(command.stdout.readline())["coordinator_url"]
    first, second = wait_for(lambda: settled(url, 2), 800)[:2]
    assert datetime.fromisoformat(first["start"]) == HALF_PAST
    for line in (first, second):
        delivery = httpx.get(f"{url}/v1/activations/{line['activation']}/delivery", trust_env=False).json()
        assert abs(delivery["error_kw"][1]) <= delivery["band_kw"]
    costs = sum(first[f"{name}_eur"] for name in ("imbalance", "compensation", "pay", "surplus"))
    assert first["revenue_eur"] == pytest.approx(costs)
    assert first["revenue_eur"] > 0
    command.terminate()
    assert command.wait() == 0


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_containers_commands_make_a_street_that_is_paid(tmp_path):
    """As processes on this machine, with two of the homes."""
    ports = {Role.COORDINATOR: free_port(), Role.TSO: free_port()}
    parts = {"coordinator": Role.COORDINATOR, "tso-sim": Role.TSO, "home-1": Role.AGENT, "home-2": Role.AGENT}
    with ExitStack() as stack:
        broker = stack.enter_context(Broker(tmp_path / "broker"))
        for name, role in parts.items():
            variables = {
                "TERTIA_STATE_DIR": str(tmp_path / name),
                "TERTIA_EXPECTED_AGENTS": "2",
                "TERTIA_HTTP_PORT": str(ports.get(role, "")),
            }
            command = [
                sys.executable,
                *COMPOSE[name]["command"][1:],
                f"--tso-url=http://127.0.0.1:{ports[Role.TSO]}",
            ]
            process = subprocess.Popen(command, env=environment(**broker.environment(role), **variables))
            stack.enter_context(process)
            stack.callback(process.terminate)
        first = wait_for(lambda: settled(f"http://127.0.0.1:{ports[Role.COORDINATOR]}", 1), 800)[0]
    assert datetime.fromisoformat(first["start"]) == HALF_PAST
    assert first["coverage"] == 1
    assert first["revenue_eur"] > 0
