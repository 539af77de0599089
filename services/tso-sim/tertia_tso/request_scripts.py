"""A day of requests: read from a script, or drawn from a seed."""

import random
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

from pydantic import Field

from tertia_shared import documents
from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import FormatVersion, Schema
from tertia_shared.protocol.messages import PoolStatus
from tertia_shared.protocol.request import Request

KW_PER_AGENT = 10.0
"""The default for the largest random request. The example pools can mostly deliver this."""
LONGEST_WINDOW = timedelta(hours=2)
PRICES_EUR_PER_MWH = (20, 120)


class Script(Schema):
    """A list of requests for the TSO simulator to send."""

    version: FormatVersion = 1
    requests: list[Request] = Field(min_length=1)


def scripted_day(path: Path) -> list[Request]:
    """A file holds a script, a bare list of requests, or one request."""
    data = documents.read(path)
    if isinstance(data, dict) and "requests" not in data:
        return [documents.validate(Request, data, str(path))]
    script = {"requests": data} if isinstance(data, list) else data
    return documents.validate(Script, script, str(path)).requests


def random_day(pool: PoolStatus, seed: int, count: int, max_kw: float | None = None) -> list[Request]:
    """Requests over what is left of the day from now, each issued a slot ahead. No two overlap."""
    grid = pool.grid.whole()
    now = max(grid.slot_at(pool.now), 0)
    last = grid.slot_from(grid.edges[now] + timedelta(days=1))
    if last - now < 2 * count:
        raise InputError(
            f"the {last - now} slots after {pool.now.isoformat()} have room for {(last - now) // 2} requests,"
            f" not {count}"
        )
    max_kw = max_kw or KW_PER_AGENT * max(pool.agents, 1)
    draw = random.Random(seed)
    shares = [now + (last - now) * index // count for index in range(count + 1)]
    requests = []
    for number, (first, stop) in enumerate(pairwise(shares), start=1):
        slots = draw.randint(1, min(stop - first - 1, max(LONGEST_WINDOW // grid.step, 1)))
        start = draw.randint(first + 1, stop - slots)
        requests.append(
            Request(
                id=f"seed{seed}-{grid.edges[start]:%Y%m%dT%H%MZ}-{number}",
                issued_at=max(grid.edges[start - 1], pool.now),
                start=grid.edges[start],
                end=grid.edges[start + slots],
                power_kw=float(f"{draw.choice((-1, 1)) * draw.uniform(0.2, 1) * max_kw:.3g}"),
                price_eur_per_mwh=draw.randint(*PRICES_EUR_PER_MWH),
            )
        )
    return requests
