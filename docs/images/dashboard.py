"""Take the picture of the dashboard, on an example pool. Needs Chromium and the `dev` extra."""

import json
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from tertia.launcher import System
from tertia_lab.examples import pool_documents

PROSUMERS = 20
REQUESTS = [
    {"id": "morning-up", "issued_at": "2021-03-02T06:45:00+01:00", "power_kw": [300] * 8},
    {
        "id": "afternoon-down",
        "issued_at": "2021-03-02T14:45:00+01:00",
        "power_kw": [-120, -200, -280, -280, -280, -280, -200, -120],
    },
]


def photograph(url: str, picture: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1440, "height": 900}, timezone_id="Europe/Rome")
        page.set_default_timeout(120_000)
        page.goto(url)
        page.locator("#start").select_option(label="18:00")
        page.locator("#end").select_option(label="19:00")
        page.locator("#ask-offers").click()
        for chart in ("pool", "price", "profile", "offers"):
            page.wait_for_selector(f"#{chart}-chart .trace", state="attached")
        page.locator("#log-request").fill(str(REQUESTS[-1]["id"]))
        page.locator("#log-agent").fill("p0001")
        expect(page.locator("#log-list li", has_not_text="p0001")).to_have_count(0, timeout=120_000)
        page.locator("h1").click()
        page.screenshot(path=picture, full_page=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for site in pool_documents("paper", PROSUMERS, seed=1):
            (Path(folder) / f"{site['id']}.json").write_text(json.dumps(site))
        with System(Path(folder)) as system:
            for request in REQUESTS:
                body = request | {"price_eur_per_mwh": 60}
                system.tso_api.post("/v1/requests?wait=true", json=body, timeout=None).raise_for_status()
            photograph(system.coordinator_url, Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    main()
