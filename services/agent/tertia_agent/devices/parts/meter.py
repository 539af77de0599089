"""A connection to the grid, with its tariff and its limits: Olivella-Rosell 2020, (1a) to (1e)."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import field_validator

from tertia_agent.fields.limits import TOLERANCE, Amount, Rate, first_slot, outside, slot_label
from tertia_agent.fields.profiles import Amounts, Profile, Profiled, Unit, check_unit, per_slot
from tertia_agent.milp.program import Program
from tertia_agent.milp.vector import Vector
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.core.time_grid import TimeGrid


class Tariff(Profiled):
    """What energy at the meter costs and earns."""

    profile_units: ClassVar[dict[str, Unit]] = {
        "buy_eur_per_kwh": "EUR/kWh",
        "sell_eur_per_kwh": "EUR/kWh",
        "fees_eur_per_kwh": "EUR/kWh",
    }
    usually_constant = frozenset({"fees_eur_per_kwh"})

    buy_eur_per_kwh: Profile
    sell_eur_per_kwh: Profile | None = None
    """It defaults to `buy_eur_per_kwh`, without the fees."""
    fees_eur_per_kwh: Amounts = 0.0
    """Paid on top of `buy_eur_per_kwh`, such as network charges and tax."""
    peak_eur_per_kw: Rate = 0.0
    """Paid for the month's highest import, as the mean over a slot."""
    peak_so_far_kw: Amount = 0.0
    """What that is at the site's start."""

    @field_validator("fees_eur_per_kwh")
    @classmethod
    def _per_kwh(cls, fees: Profile) -> Profile:
        if isinstance(fees, float):
            check_unit(np.array([fees]), "EUR/kWh")
        return fees

    def _rates(self, grid: TimeGrid) -> tuple[Floats, Floats]:
        """What a kW bought costs, and what one sold earns, in each slot."""
        buy = per_slot(self.buy_eur_per_kwh, grid)
        sell = buy if self.sell_eur_per_kwh is None else per_slot(self.sell_eur_per_kwh, grid)
        return (buy + per_slot(self.fees_eur_per_kwh, grid)) * grid.hours, sell * grid.hours

    def prices_eur_per_kwh(self, grid: TimeGrid) -> tuple[Floats, Floats]:
        """What a kWh bought costs, with the fees, and what one sold earns."""
        buy, sell = self._rates(grid)
        return buy / grid.hours, sell / grid.hours

    def bill_eur(self, grid: TimeGrid, export: Floats) -> Floats:
        """The bill for each slot's energy."""
        buy, sell = self._rates(grid)
        return -export * np.where(export > 0, sell, buy)

    def formulate(
        self,
        program: Program,
        grid: TimeGrid,
        slots: slice,
        export: Vector,
        planned: Floats,
        exact: Bools | bool = True,
    ) -> None:
        """The bill for these slots: Olivella-Rosell 2020, (1a) and (1e).

        cost = Σ buy · bought − sell · sold,  export = sold − bought,  bought · sold = 0

        Doing both at once pays only where selling earns more than buying costs, so only there is it barred.
        """
        buy, sell = (rates[slots] for rates in self._rates(grid))
        program.add_cost(-sell, export)
        differ = buy != sell
        spread, export, selling = (buy - sell)[differ], export[differ], planned[slots][differ] >= 0
        least, most = program.span(export)
        sold = program.vector(len(spread), upper=np.maximum(most + TOLERANCE, 0))
        bought = program.vector(len(spread), upper=np.maximum(TOLERANCE - least, 0))
        program.add_constraints(export == sold - bought)
        program.add_cost(spread, bought)
        pays, exact = spread < 0, np.full(len(differ), exact)[differ]
        program.add_complementarity(sold[pays], bought[pays], selling[pays], exact[pays])


class Connection(Profiled):
    """A connection to the grid: its tariff, and its limits on import and export."""

    profile_units: ClassVar[dict[str, Unit]] = {"max_import_kw": "kW", "max_export_kw": "kW"}
    usually_constant = frozenset(profile_units)

    tariff: Tariff | None = None
    max_import_kw: Amounts | None = None
    max_export_kw: Amounts | None = None

    def limit_kw(self, field: str, grid: TimeGrid) -> Floats:
        """One of the two limits in every slot. It is infinite where there is none."""
        limit = getattr(self, field)
        return per_slot(np.inf if limit is None else limit, grid)

    def export_range_kw(self, grid: TimeGrid) -> tuple[Floats, Floats]:
        return -self.limit_kw("max_import_kw", grid), self.limit_kw("max_export_kw", grid)

    def exchange_violations(
        self, grid: TimeGrid, export: Floats, accepted_kw: Floats | float = 0.0
    ) -> Iterator[tuple[int, str]]:
        """Where the export is beyond a limit, and beyond `accepted_kw` too."""
        least, most = self.export_range_kw(grid)
        for slot in first_slot(
            outside(export, np.minimum(least, accepted_kw), np.maximum(most, accepted_kw))
        ):
            way = "export" if export[slot] > 0 else "import"
            limit = f"max_{way}_kw ({abs((most if export[slot] > 0 else least)[slot]):g})"
            yield slot, f"an {way} of {abs(export[slot]):g} kW in {slot_label(grid, slot)} is above {limit}"
