"""The dashboard's panel for bids, in a real Chromium."""

import json

from playwright.sync_api import expect

from tertia.launcher import System
from tests.coordinator.api.test_dashboard import Axe, browser, context, page, pytestmark  # noqa: F401
from tests.support.market import at, generator, order_xml, site_document, write_market


def test_the_operator_sees_pauses_and_withdraws_bids(page, tmp_path):  # noqa: F811
    (pool := tmp_path / "pool").mkdir()
    engine = generator(5000, 1000, 0.05, cost_steps=[{"above_kw": 3000, "eur_per_kwh": 0.2}])
    (pool / "mill.json").write_text(json.dumps(site_document("mill", engine)))
    prices = write_market(tmp_path, day_ahead=[10] * 16, up=[100] * 16, down=[10] * 16)
    with System(pool, environment={"TERTIA_BID_BOOK": "true", "TERTIA_MARKET_FILE": str(prices)}) as system:
        system.tso_api.put("/v1/clock", json={"now": at(56).isoformat()}, timeout=None).raise_for_status()
        for revision, end in enumerate((90, 80), 1):
            order = order_xml(("a", -0.5, 75, end), created=56, revision=revision)
            system.tso_api.post("/v1/requests?wait=true", content=order, timeout=None).raise_for_status()
        page.goto(system.coordinator_url)
        rows = page.locator("#bid-rows tr")
        expect(rows.first).to_contain_text("02:00–02:15closed4 MW60 to 2102 MW ordered1 MW60expired")
        assert "NaN" not in page.inner_text("main")
        page.on("dialog", lambda dialog: dialog.accept())
        page.get_by_label("Withdraw the bids of 03:00–03:15").click()
        expect(rows.filter(has_text="03:00–03:15")).to_contain_text("withdrawn")
        page.get_by_role("button", name="Pause", exact=True).and_(page.locator("#bids-pause")).click()
        expect(page.locator("#bids-state")).to_have_text("Paused")
        held = system.tso_api.get(
            "/v1/bids", params={"start": at(120).isoformat(), "end": at(135).isoformat()}
        )
        assert {bid["state"] for bid in held.json()["bids"]} == {"cancelled"}
        assert not Axe().run(page, context="#bids").violations_count
