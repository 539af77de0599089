"""Documents through the inbox and the outbox, over restarts and crashes."""

from contextlib import closing
from pathlib import Path

import pytest

from tertia_shared.core.errors import InputError
from tertia_shared.market import replies
from tertia_shared.market.reserve_bids import Parties, read_bids, write_bids
from tertia_shared.protocol.market import BidDocument
from tertia_shared.protocol.ordered_bids import BidOutcome
from tertia_shared.protocol.request import Result
from tertia_shared.transport.bus import Role
from tertia_tso.gateway import Gateway
from tertia_tso.settings import TsoSettings
from tertia_tso.simulator import Simulator
from tertia_tso.store import Store
from tests.support.market import at, bid, order_xml, statuses, texts

ORDER = order_xml(("a", 1, 60, 75))


class Folders:
    """A simulator with folders, whose gateway can be started anew."""

    def __init__(self, folder, store, bus):
        self.inbox, self.outbox, self.store, self._bus = folder / "in", folder / "out", store, bus
        self._settings = {"state_dir": folder, "inbox_dir": self.inbox, "outbox_dir": self.outbox}

    def start(self, **settings):
        settings = TsoSettings.load(**self._settings | settings)
        return Gateway(settings, Simulator(settings, self.store, self._bus))

    def collect(self):
        """As the real gateway does: it takes the files away."""
        found = {path.name.split("-")[0]: path.read_bytes() for path in self.outbox.glob("[!.]*.xml")}
        for path in self.outbox.glob("[!.]*.xml"):
            path.unlink()
        return found

    def activate(self):
        fields = {"method": "pricing", "requested_kw": [], "delivered_kw": [], "seconds": 1}
        bids = [BidOutcome(id="a", status="activated")]
        self.store.settle(Result(id="order-1", status="fulfilled", bids=bids, **fields), at(50))


@pytest.fixture
async def folders(tmp_path, bus_for):
    with closing(Store(tmp_path / "tso.sqlite")) as store:
        yield Folders(tmp_path, store, await bus_for(Role.TSO))


async def test_an_order_is_answered_once_over_restarts(folders):
    gateway = folders.start()
    (folders.inbox / "order.xml").write_bytes(ORDER)
    await gateway.look()
    assert list(folders.collect()) == ["acknowledgement"]
    folders.activate()
    (folders.inbox / "order.xml").write_bytes(ORDER)
    await folders.start().look()
    [(kind, response)] = folders.collect().items()
    assert (kind, statuses(response)) == ("response", {"a": "A07"})
    (folders.inbox / "again.XML").write_bytes(ORDER)
    await folders.start().look()
    assert (folders.collect(), folders.store.count("fulfilled")) == ({}, 1)
    assert len(list((folders.inbox / "read").iterdir())) == 3


@pytest.mark.parametrize("renames", [0, 1, 2])
async def test_a_crash_at_any_rename_loses_and_repeats_nothing(folders, monkeypatch, renames):
    gateway, left, rename = folders.start(), iter(range(renames)), Path.replace
    (folders.inbox / "order.xml").write_bytes(ORDER)

    async def work(gateway):
        await gateway.look()
        folders.activate()
        await gateway.look()

    with monkeypatch.context() as patch:
        patch.setattr(
            Path, "replace", lambda *paths: rename(*paths) if next(left, None) is not None else 1 / 0
        )
        with pytest.raises(ZeroDivisionError):
            await work(gateway)
    before = folders.collect()
    await work(folders.start())
    assert sorted([*before, *folders.collect()]) == ["acknowledgement", "response"]
    assert not list(folders.outbox.iterdir())


async def test_half_a_file_waits_and_is_refused_only_if_it_stays_so(folders):
    gateway = folders.start()
    for name in ("slow.xml", "broken.xml", "other.tmp"):
        (folders.inbox / name).write_bytes(ORDER[:200])
    await gateway.look()
    assert not folders.collect()
    (folders.inbox / "slow.xml").write_bytes(ORDER)
    await gateway.look()
    assert texts(folders.collect()["acknowledgement"], "Reason/code") == ["A01"]
    await folders.start(inbox_patience_seconds=0).look()
    assert texts(folders.collect()["acknowledgement"], "Reason/code") == ["A02"]
    assert [path.name for path in folders.inbox.glob("refused/*")] == ["broken.xml"]
    assert (folders.inbox / "other.tmp").exists()


async def test_bids_go_out_once_and_wait_for_the_real_tsos_answer(folders):
    xml = write_bids([bid(60)], Parties(), at(0), "7.4")
    message, gateway = BidDocument(id=read_bids(xml).id, xml=xml.decode()), folders.start()
    assert gateway.forward_bids(message) is None
    assert folders.collect() == {"bids": xml}
    (folders.inbox / "answer.xml").write_bytes(answer := replies.acknowledge(xml, "Fine.", is_accepted=True))
    await gateway.look()
    assert (folders.start().forward_bids(message), folders.collect()) == (answer, {})


def test_the_folders_go_together(tmp_path):
    for outbox in (None, tmp_path):
        with pytest.raises(InputError, match="TERTIA_INBOX_DIR and TERTIA_OUTBOX_DIR"):
            TsoSettings.load(inbox_dir=tmp_path, outbox_dir=outbox)
