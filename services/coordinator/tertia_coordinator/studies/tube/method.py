"""(19) by Dantzig and Wolfe's decomposition, with the rows of (10) generated as they are broken.

Multipliers on the watched points draw proposals from the sites, and a lower bound with them. Now and then the
best mix is checked at every point, which gives a tube that holds, and the next points to watch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from tertia_coordinator.studies.tube.master import Master
from tertia_coordinator.studies.tube.terms import Wishes, agree
from tertia_shared.core.arrays import Floats
from tertia_shared.protocol.studies import tube as messages
from tertia_shared.studies.tube_width import Tube, TubeError, narrowest, worst_points

R = TypeVar("R", bound=messages.TubeReply)

GAP = 1e-3
MAX_PRICINGS = 400
_POINTS_PER_CHECK = 80
_CHECK_AT = 0.25
"""A check is the costly round. It is due once the watched points leave only this share of the open gap."""


class Fleet(Protocol):
    """The sites of a tube study, as the method asks them."""

    ids: Sequence[str]

    async def ask(self, commands: Sequence[messages.TubeOrder], kind: type[R]) -> list[R]:
        """One command for each site. Raises `TubeError` unless all reply."""


@dataclass(frozen=True, eq=False)
class TubeOutcome:
    """The tube that was found, its lower bound, and the rounds that it took."""

    tube: Tube
    reference_kwh: Floats
    lower_bound_kwh: float
    pricings: int
    checks: int


async def design(fleet: Fleet, wishes: Wishes, show: Callable[[str], None] = lambda _: None) -> TubeOutcome:
    """Leaves each site with its policy."""
    calendars = await fleet.ask([messages.TubeCall()] * len(fleet.ids), messages.TubeDays)
    terms = agree(dict(zip(fleet.ids, calendars, strict=True)), wishes).terms
    slots = 1440 // calendars[0].slot_minutes
    mean_kwh = (await _profiles(fleet, [terms] * len(fleet.ids), 1, slots)).sum(axis=(0, 1))
    return await _Search(fleet, mean_kwh, terms.scenarios).run(show)


async def _profiles(fleet: Fleet, commands: Sequence[messages.TubeOrder], count: int, length: int) -> Floats:
    replies = await fleet.ask(commands, messages.TubeProfiles)
    for site, reply in zip(fleet.ids, replies, strict=True):
        if [len(profile) for profile in reply.energy_kwh] != [length] * count:
            raise TubeError(f"site {site!r} sent profiles of the wrong length")
    return np.array([reply.energy_kwh for reply in replies])


class _Search:
    """One run of the search for the narrowest tube, with the best found so far."""

    def __init__(self, fleet: Fleet, mean_kwh: Floats, scenarios: int) -> None:
        self._fleet, self._mean_kwh, self._sites = fleet, mean_kwh, len(fleet.ids)
        self._shape = (2, scenarios, len(mean_kwh))
        self._master = Master(self._sites, mean_kwh)
        self._best: tuple[Tube, Sequence[Floats]] | None = None
        self._lower_kwh = 0.0
        self._checks = 0

    async def run(self, show: Callable[[str], None]) -> TubeOutcome:
        master, floor_kwh = self._master, 1e-7 * float(self._mean_kwh.sum())
        watched, weights, multipliers = master.solve()
        while True:
            best, best_weights = await self._check(watched, weights)
            open_kwh = best.size_kwh - self._lower_kwh
            if open_kwh <= GAP * best.size_kwh + floor_kwh or master.proposals > MAX_PRICINGS:
                break
            watched, weights, multipliers = master.solve()
            while True:
                await self._price(multipliers)
                show(
                    f"Negotiating: round {master.proposals - 1}, the tube is between"
                    f" {self._lower_kwh:,.2f} and {best.size_kwh:,.2f} kWh"
                )
                watched, weights, multipliers = master.solve()
                is_due = watched.size_kwh - self._lower_kwh <= _CHECK_AT * (best.size_kwh - self._lower_kwh)
                if is_due or self._is_near(watched) or master.proposals > MAX_PRICINGS:
                    break
        commands = [messages.TubeAdopt(weights=each.tolist()) for each in best_weights]
        reference_kwh = (await _profiles(self._fleet, commands, 1, len(self._mean_kwh))).sum(axis=(0, 1))
        return TubeOutcome(best, reference_kwh, self._lower_kwh, master.proposals - 1, self._checks)

    def _is_near(self, tube: Tube) -> bool:
        return tube.size_kwh - self._lower_kwh <= GAP / 2 * tube.size_kwh

    async def _price(self, multipliers: Floats) -> None:
        points, priced = self._master.points, multipliers > 0
        command = messages.TubePrices(
            points=points[priced].tolist(), multipliers=multipliers[priced].tolist()
        )
        strain_kwh = (await _profiles(self._fleet, [command] * self._sites, 1, len(points)))[:, 0]
        self._master.add_proposals(strain_kwh)
        # The Lagrangian. The tube's own term is zero, as the multipliers are feasible in the master's dual.
        self._lower_kwh = max(self._lower_kwh, float(strain_kwh.sum(axis=0) @ multipliers))

    async def _check(self, watched: Tube, weights: Sequence[Floats]) -> tuple[Tube, Sequence[Floats]]:
        """Watch the points that this mix breaks most, and return the best tube so far with its mix."""
        commands = [messages.TubeMix(weights=each.tolist()) for each in weights]
        strain_kwh = np.zeros(self._shape)
        replies = await self._fleet.ask(commands, messages.TubeStrain)
        for site, reply in zip(self._fleet.ids, replies, strict=True):
            if len(reply.packed_kwh) != 4 * strain_kwh.size or not np.isfinite(own := reply.unpack()).all():
                raise TubeError(f"site {site!r} sent a strain that is not a number for every point")
            strain_kwh += own.reshape(self._shape)
        self._checks += 1
        tube = narrowest(self._mean_kwh, strain_kwh)
        if self._best is None or tube.size_kwh < self._best[0].size_kwh:
            self._best = tube, weights
        outside = worst_points(strain_kwh, watched.half_width_kwh, _POINTS_PER_CHECK)
        if len(points := np.setdiff1d(outside, self._master.points)):
            command = messages.TubeWatch(points=points.tolist())
            earlier = await _profiles(
                self._fleet, [command] * self._sites, self._master.proposals, len(points)
            )
            self._master.watch(points, earlier)
        return self._best
