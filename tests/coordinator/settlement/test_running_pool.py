"""Statements of a pool on a real broker, with simulated plants."""

import asyncio
import csv
import json

import httpx
import pytest

from tertia_agent.runtime.statement import account
from tertia_agent.runtime.statement.account import SiteAccount
from tertia_coordinator.api.app import create_api
from tertia_coordinator.api.settings import ApiSettings
from tertia_coordinator.delivery import supervisor
from tertia_coordinator.message_log.memory import MessageLog
from tertia_coordinator.settlement import settler
from tertia_coordinator.state.store import Store
from tertia_lab.plant import Fault
from tertia_shared.protocol.ordered_bids import OrderedBid, OrderedPeriod
from tertia_shared.protocol.request import Request
from tertia_shared.protocol.settlement import Period
from tests.support.broker import until
from tests.support.delivery import genset, load, minute, playing, request_at, small_site
from tests.support.rest import bearer, faulty_fields
from tests.support.rig import Rig, end
from tests.support.settlement import FixedPrices, assert_adds_up
from tests.support.sites import prices

TARIFF = prices(0.1)


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(supervisor, "_QUIET_SECONDS", 0.1)


def pool():
    """400 kW for a quarter hour cost the mill 5 € more than its tariff pays, and the genset 10 + 2 €."""
    return [
        small_site("mill", genset(0.15, 0.0, max_kw=400), tariff=TARIFF),
        small_site("genset", genset(0.12, 0.0, min_kw=400, max_kw=400, start_cost_eur=10), tariff=TARIFF),
        small_site("home", load(5.0), tariff=TARIFF),
    ]


def with_market(rig, **given):
    rig.coordinator.settler._prices = market = FixedPrices(**given)
    return market


async def lines(play, id):
    await play.delivery(id)
    statement = play.rig.coordinator.settler.revisions(id)[-1]
    return statement, {line.site: line for line in statement.sites}


async def test_each_site_is_paid_its_cost_and_reads_that_beside_its_own(broker, tmp_path):
    async with playing(broker, tmp_path, pool(), site_share=0) as play:
        rig = play.rig
        with_market(rig)
        accounts = {id: SiteAccount(rig.agent(id)) for id in rig.sites}
        await rig.serve(request_at("up", 700, 15, 30, price_eur_per_mwh=300))
        await play.until(29)
        assert rig.coordinator.settler.statement().pending == ["up"]
        await play.until(30)
        statement, sites = await lines(play, "up")
        own = {id: await each.statement(Period()) for id, each in accounts.items()}
        assert (await accounts["mill"].statement(Period(start=minute(16)))).lines == []
    assert (statement.revenue_eur, statement.imbalance_eur, statement.compensation_eur) == (52.5, 0, 14)
    assert (statement.status, statement.unproven_sites) == ("final", 0)
    assert statement.clearing_eur_per_mwh == pytest.approx(50, abs=1)
    assert_adds_up(statement, statement.sites)
    assert {id: each.cost_eur for id, each in own.items()} == {"mill": 3.75, "genset": 12, "home": 0}
    for id, each in own.items():
        assert each.cost_eur <= each.pay_eur == sites[id].pay_eur <= 1.1 * each.cost_eur
        assert [line.site for line in each.lines] == [id]
    assert not any(b"cost_eur" in message.data for message in rig.traffic)


async def test_ramps_that_follow_each_other_are_paid_once(broker, tmp_path):
    sites = [small_site("cheap", genset(0.1)), small_site("home", load(5.0, [5.0] * 20 + [11.0] * 100))]
    async with playing(broker, tmp_path, sites) as play:
        with_market(play.rig)
        await play.rig.serve(request_at("first", 12, 15, 30, ramp_minutes=10))
        await play.until(22)
        await play.rig.serve(request_at("second", 6, 30, 45, ramp_minutes=10))
        await play.until(60)
        await play.delivery("second")
        statement = play.rig.coordinator.settler.statement(minute(15), minute(45))
        assert play.rig.coordinator.settler.statement(minute(0), minute(30)).total.up_kwh == 3
    assert {each.site: each.metered_kwh for each in statement.sites} == pytest.approx(
        {id: play.change_kw(0, 60, id).sum() / 60 for id in play.plants}, abs=1e-3
    )
    assert statement.total.up_kwh == 4.5
    assert_adds_up(statement.total, statement.sites)


async def test_late_readings_and_prices_revise_a_statement_and_the_earlier_ones_stay(broker, tmp_path):
    sites = [pool()[0], small_site("home", load(5.0, 45.0))]
    async with playing(broker, tmp_path, sites) as play:
        rig, market = play.rig, with_market(play.rig, imbalance=None)
        play.plants["home"].fail(Fault("late", amount=600))
        await rig.serve(request_at("up", 400, 15, 30, price_eur_per_mwh=300))
        await play.until(30)
        await lines(play, "up")
        market.eur_per_mwh["imbalance"] = 250.0
        first, _ = await lines(play, "up")
        await play.until(41)
        await lines(play, "up")
        await rig.crash_coordinator()
        await rig.start_coordinator()
        revisions = rig.coordinator.settler.revisions("up")
    assert [each.revision for each in revisions] == list(range(len(revisions)))
    assert [each.status for each in (*revisions[:2], revisions[-1])] == ["unpriced", "estimated", "final"]
    assert revisions[1] == first
    assert first.imbalance_eur < revisions[-1].imbalance_eur == 2.5


async def test_a_site_that_takes_over_is_paid_for_it_and_the_one_that_failed_is_not(broker, tmp_path):
    sites = [
        small_site("cheap", genset(0.1, 0.0, max_kw=400)),
        small_site("dear", genset(0.3, 0.0, max_kw=400)),
    ]
    async with playing(broker, tmp_path, sites, site_share=0) as play:
        play.plants["cheap"].fail(Fault("tripped", device="generator", start=minute(0)))
        await play.rig.serve(request_at("up", 200, 15, 45))
        await play.until(45)
        _, sites = await lines(play, "up")
    assert (sites["cheap"].pay_eur, sites["cheap"].proof) == (0, "share_changed")
    assert (len(sites["dear"].negotiations), sites["dear"].proof) == (2, "off_schedule")
    assert sites["dear"].scheduled_kwh == pytest.approx(50, abs=0.1)
    assert sites["dear"].pay_eur >= 0.3 * 50 + 0.1 * 50 - 0.1


def order(id, power_kw, start, end, **fields):
    period = OrderedPeriod(start=minute(start), end=minute(end), power_kw=power_kw)
    bids = [OrderedBid(id="bid", periods=[period])]
    return Request(id=id, power_kw=power_kw, start=period.start, end=period.end, bids=bids, **fields)


async def test_orders_at_a_market_files_prices_with_a_deactivation_and_one_out_of_reach(broker, tmp_path):
    rows = (f"{minute(15 * n).isoformat()},80,{200 + n},20,250\n" for n in range(8))
    (tmp_path / "prices.csv").write_text("time,day_ahead,up,down,imbalance\n" + "".join(rows))
    names = "day_ahead", "up", "down", "imbalance"
    market = {
        f"{name}_eur_per_mwh": {"file": "prices.csv", "column": name, "unit": "EUR/MWh"} for name in names
    }
    (file := tmp_path / "market.json").write_text(json.dumps(market))
    async with Rig(broker, tmp_path, pool(), market_file=file, site_share=0) as rig:
        accounts = [SiteAccount(rig.agent(id)) for id in ("mill", "genset")]
        await rig.serve(order("up", 800, 15, 45))
        assert (await rig.serve(order("end", 800, 15, 30, deactivates="up"))).status == "fulfilled"
        assert (await rig.serve(order("large", 4000, 75, 90))).status == "rejected"
        await rig.set_clock(89 / 60)
        assert rig.coordinator.settler.statement().pending == ["large"]
        await rig.set_clock(1.5)
        up, large = rig.coordinator.settler.statement().activations
        own = [await each.statement(Period()) for each in accounts]
    assert (up.up_kwh, up.revenue_eur, up.imbalance_eur, up.compensation_eur) == (200, 40.2, 0, 16)
    assert (large.up_kwh, large.revenue_eur, large.imbalance_eur, large.surplus_eur) == (1000, 205, 250, -45)
    assert [each.cost_eur for each in own] == [5, 12]
    assert min(each.gain_eur for each in own) >= 0
    assert 70 <= up.clearing_eur_per_mwh <= 77, (
        "both are on their limits, and the genset costs 14 € for 200 kWh"
    )


async def test_a_decision_that_a_crash_undid_is_not_paid(broker, tmp_path, monkeypatch):
    save = Store.save

    def crash(store, ledger, result=None, history=None):
        if result or ledger.changed_commitments:
            raise asyncio.CancelledError
        save(store, ledger)

    async with Rig(broker, tmp_path, pool(), settlement=True) as rig:
        monkeypatch.setattr(Store, "save", crash)
        await rig.submit(request_at("up", 400, 15, 30))
        await until(rig.coordinating.done)
        await rig.crash_coordinator()
        monkeypatch.undo()
        await rig.start_coordinator()
        await rig.result("up")
        await rig.set_clock(1)
        [statement] = rig.coordinator.settler.revisions("up")
    assert sum(site.scheduled_kwh for site in statement.sites) == 100
    assert (statement.status, statement.metered_kwh, statement.estimated_kwh) == ("estimated", None, 100)


async def test_a_pool_with_no_market_and_no_meters_stores_nothing(rig):
    await rig.serve(rig.request("up", 20))
    await rig.set_clock(17)
    statement = rig.coordinator.settler.statement()
    assert statement.activations == statement.pending == []
    assert "TERTIA_SETTLEMENT" in statement.notes[0]
    assert not (rig.folder / "coordinator" / "settlement.sqlite").exists()


async def test_the_routes_of_the_coordinator_and_of_a_site(broker, tmp_path, monkeypatch):
    for module in (account, settler):
        monkeypatch.setattr(module, "MAX_LINES", 1)
    monkeypatch.setattr(account, "_ANSWER_SECONDS", 0.5)
    async with Rig(broker, tmp_path, pool(), settlement=True) as rig:
        await rig.stop_agent("mill")
        rig.start_agent("mill", site_api_port=0)
        await until((file := tmp_path / "agent" / "agents" / "mill" / "api.json").exists)
        await until(lambda: rig.agent("mill").joined)
        await rig.all_present()
        for id, start in (("=up", 15), ("a/b", 45)):
            await rig.serve(request_at(id, 200, start, start + 15, price_eur_per_mwh=100))
        await rig.set_clock(1)
        app = create_api(ApiSettings.load(), rig.coordinator, rig.tso, MessageLog(1), asyncio.Event())
        address = json.loads(file.read_text())
        async with (
            httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1") as api,
            httpx.AsyncClient(
                base_url=address["url"], headers=bearer(address["token"]), trust_env=False
            ) as site,
        ):
            whole = (await api.get("/v1/settlement?site=mill")).json()
            period = {"start": minute(0).isoformat(), "end": minute(45).isoformat()}
            table = await api.get("/v1/settlement", params=period, headers={"Accept": "text/csv"})
            assert table.text == (await api.get("/v1/settlement", params=period | {"format": "csv"})).text
            assert len((await api.get("/v1/settlement/a%2Fb")).json()["revisions"][0]["sites"]) == 3
            assert faulty_fields(await api.get("/v1/settlement/other"), 404) == ["id"]
            backwards = {"start": period["end"], "end": period["start"]}
            for client, path in ((api, "/v1/settlement"), (site, "/settlement")):
                assert faulty_fields(await client.get(path, params=backwards), 422) == ["end"]
                assert faulty_fields(await client.get(path, params={"start": "today"}), 422) == ["start"]
            own = (await site.get("/settlement")).json()
            await end(rig.coordinating)
            assert faulty_fields(await site.get("/settlement"), 503) == []
    rows = list(csv.DictReader(table.content.decode("utf-8-sig").splitlines()))
    assert [row["row"] for row in rows] == ["activation", "site", "site", "site", "total"]
    assert (rows[0]["activation"], rows[0]["revenue_eur"], whole["total"]["revenue_eur"]) == (
        "'=up",
        "5.0",
        10,
    )
    assert [line["activation"] for line in own["lines"]] == ["=up", "a/b"]
    assert [line["pay_eur"] for line in own["lines"]] == [line["pay_eur"] for line in whole["site_lines"]]
    assert (own["cost_eur"], own["pay_eur"]) == (5, whole["sites"][0]["pay_eur"])
