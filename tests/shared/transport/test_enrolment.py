import asyncio
import json
import shutil
import sqlite3
import stat
import time
from contextlib import closing

import pytest

from tertia.exits import RunError
from tertia_shared.broker.authority import FILE
from tertia_shared.core.errors import InputError
from tertia_shared.core.settings import Settings
from tertia_shared.protocol import subjects
from tertia_shared.transport.auth.identity import dialer_for
from tertia_shared.transport.auth.keys import Key
from tertia_shared.transport.bus import AccessRefusedError, Bus, Role, connect
from tertia_shared.transport.connect import Dialer, UnknownUserError
from tests.support.broker import until


@pytest.fixture
def join(broker, tmp_path):
    """Connect and leave, as an agent on the named machine, with the broker's token unless told another."""

    async def run(agent_id, machine, **given):
        settings = broker.settings(Role.AGENT, tmp_path / machine)
        if given:
            settings = Settings(nats_url=broker.url, state_dir=tmp_path / machine, **given)
        async with await connect(settings, Role.AGENT, agent_id, timeout=60) as bus:
            return await bus.flush(60)

    return run


async def test_an_id_belongs_to_the_first_key_until_an_operator_releases_it(join, operator, broker):
    assert await join("a", "first")
    broker.kill()
    broker.start()
    with pytest.raises(AccessRefusedError, match="another key holds that id"):
        await join("a", "second")
    assert await join("a", "first", join_token=None)
    await operator("release", "a")
    with pytest.raises(AccessRefusedError, match="its key was revoked"):
        await join("a", "first")
    assert await join("a", "second")


async def test_revoking_cuts_one_agent_off_for_good(broker, bus_for, operator, join):
    revoked, other = await bus_for(Role.AGENT, "a"), await bus_for(Role.AGENT, "b")
    others_connection = other.client
    old_pass = dialer_for(broker.settings(Role.AGENT), Role.AGENT, "a").credentials
    await operator("revoke", "a")
    await until(lambda: not revoked.is_connected)
    assert await other.flush(60)
    assert other.client is others_connection
    listed = json.loads(await operator("list", "--json"))
    assert [(row["id"], bool(row["revoked_at"])) for row in listed] == [("a", True), ("b", False)]
    broker.kill()
    broker.start()
    with pytest.raises(UnknownUserError):
        await Dialer(broker.endpoint, "a", old_pass).dial()
    with pytest.raises(AccessRefusedError, match="it was revoked"):
        await join("a", "a new disk")


async def test_a_revocation_waits_for_a_broker_that_is_down_and_a_typo_revokes_nobody(broker, join, operator):
    assert await join("north", "machine")
    with pytest.raises(InputError, match="no agent 'nort' is enrolled; did you mean 'north'"):
        await operator("revoke", "north", "nort")
    assert await join("north", "machine")
    broker.stop()
    with pytest.raises(RunError, match="the revocation is stored"):
        await operator("revoke", "north")
    broker.start()
    with pytest.raises(AccessRefusedError, match="it was revoked"):
        await join("north", "machine")


async def test_more_revocations_than_a_jwt_holds_stop_neither_broker_nor_agents(
    broker, bus_for, operator, join
):
    def pass_of(agent_id):
        return dialer_for(broker.settings(Role.AGENT), Role.AGENT, agent_id).credentials

    coordinator = await bus_for(Role.COORDINATOR)
    for agent_id in "abc":
        await bus_for(Role.AGENT, agent_id)
    connection, passes = coordinator.client, [pass_of("a"), pass_of("b")]
    assert await join("no token", "machine")
    await operator("revoke", "a")
    with closing(sqlite3.connect(broker.state_dir / FILE)) as sql, sql:
        rows = ((f"U{number:055}", int(time.time())) for number in range(25_000))
        sql.executemany("INSERT INTO revocations VALUES (?, ?)", rows)
    await operator("revoke", "b")
    assert await coordinator.flush(60)
    assert coordinator.client is connection
    broker.kill()
    broker.start()
    for old_pass in passes:
        with pytest.raises(UnknownUserError):
            await Dialer(broker.endpoint, "revoked", old_pass).dial()
    with pytest.raises(AccessRefusedError, match="it was revoked"):
        await bus_for(Role.AGENT, "a")
    assert await join("no token", "machine", join_token=None)
    assert await join("new", "machine")
    assert await (await bus_for(Role.AGENT, "c")).flush(60)


async def test_a_replaced_token_admits_nobody_new_and_keeps_nobody_out(join, operator):
    old = await operator("token")
    assert await join("a", "one", join_token=old)
    new = await operator("token", "--replace")
    with pytest.raises(AccessRefusedError, match="join token is not this broker's"):
        await join("b", "two", join_token=old)
    assert await join("a", "one", join_token=old)
    assert await join("b", "two", join_token=new)


async def test_an_agent_enrols_again_with_a_broker_that_lost_its_state(broker, bus_for, operator, tmp_path):
    settings = broker.settings(Role.AGENT, tmp_path / "site")
    async with await connect(settings, Role.AGENT, "a") as agent:
        [before] = json.loads(await operator("list", "--json"))
        broker.stop()
        await until(lambda: not agent.is_connected)
        shutil.rmtree(broker.state_dir)
        broker.start()
        await until(lambda: agent.is_connected)
    [after] = json.loads(await operator("list", "--json"))
    assert after["public_key"] == before["public_key"]


async def test_a_crowd_enrols_past_nonsense_and_no_secret_shows(broker, bus_for, operator):
    overheard, logged = [], []
    await (await bus_for(Role.OBSERVER)).tap(lambda subject, data: logged.append(subject))
    async with await Bus.open(Dialer(broker.endpoint, "a stranger", anonymous=True)) as stranger:
        await stranger.subscribe(subjects.join_answer(), overheard.append)
        for key in ("", "U" * 56, Key.new().seed):
            await stranger.publish(
                subjects.JOIN, json.dumps({"id": "x", "public_key": key, "proof": "ä"}).encode()
            )
        await stranger.publish(subjects.JOIN, b"\xff")
        await stranger.flush(60)
        await asyncio.gather(*(bus_for(Role.AGENT, f"crowd-{index}") for index in range(120)))
        await until(lambda: len(overheard) >= 120)
    assert len(json.loads(await operator("list", "--json"))) == 120
    assert not logged
    assert not any(b"crowd-" in message.data for message in overheard)
    secrets = [
        (await operator("token")).strip(),
        *(path.read_text() for path in broker.state_dir.rglob("*.seed")),
    ]
    assert len(secrets) == 121
    public = broker.server.log_file.read_text() + (broker.state_dir / "nats.conf").read_text()
    assert not any(secret in public for secret in secrets)
    for pattern in ("*.seed", "*.creds", "*.token", "authority.sqlite*"):
        assert {stat.S_IMODE(path.stat().st_mode) for path in broker.state_dir.rglob(pattern)} == {0o600}


async def test_a_damaged_key_is_reported_and_kept(join, tmp_path):
    assert await join("a", "machine")
    seed = tmp_path / "machine" / "keys" / "a.seed"
    damaged = seed.read_text()[:-3]
    seed.write_text(damaged)
    with pytest.raises(InputError, match=r"a\.seed: is damaged"):
        await join("a", "machine")
    assert seed.read_text() == damaged
