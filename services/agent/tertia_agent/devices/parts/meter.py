"""A connection to the grid, with its tariff and its limits: Olivella-Rosell 2020, (1a) to (1e)."""

from collections.abc import Iterator
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from tertia_agent.fields.limits import TOLERANCE, Amount, first_slot, outside, slot_label
from tertia_agent.fields.profiles import DEAREST_USUAL_EUR_PER_KWH, Profile, Profiled, Unit, per_slot
from tertia_agent.milp.program import Program
from tertia_agent.milp.vector import Vector
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.core.time_grid import TimeGrid


class Tariff(Profiled):
    """What energy at the meter costs and earns."""

    profile_units: ClassVar[dict[str, Unit]] = {"buy_eur_per_kwh": "EUR/kWh", "sell_eur_per_kwh": "EUR/kWh"}

    buy_eur_per_kwh: Profile
    sell_eur_per_kwh: Profile | None = None
    """It defaults to `buy_eur_per_kwh`, without the fees."""
    fees_eur_per_kwh: Annotated[float, Field(ge=0, le=DEAREST_USUAL_EUR_PER_KWH)] = 0.0
    """Paid on top of `buy_eur_per_kwh`, such as network charges and tax."""

    def _rates(self, grid: TimeGrid) -> tuple[Floats, Floats]:
        """What a kW bought costs, and what one sold earns, in each slot."""
        buy = per_slot(self.buy_eur_per_kwh, grid)
        sell = buy if self.sell_eur_per_kwh is None else per_slot(self.sell_eur_per_kwh, grid)
        return (buy + self.fees_eur_per_kwh) * grid.hours, sell * grid.hours

    def prices_eur_per_kwh(self, grid: TimeGrid) -> tuple[Floats, Floats]:
        """What a kWh bought costs, with the fees, and what one sold earns."""
        buy, sell = self._rates(grid)
        return buy / grid.hours, sell / grid.hours

    def bill_eur(self, grid: TimeGrid, export: Floats) -> Floats:
        """The bill for each slot."""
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

    tariff: Tariff | None = None
    max_import_kw: Amount | None = None
    max_export_kw: Amount | None = None

    @property
    def export_range_kw(self) -> tuple[float, float]:
        return (
            -np.inf if self.max_import_kw is None else -self.max_import_kw,
            np.inf if self.max_export_kw is None else self.max_export_kw,
        )

    def exchange_violations(
        self, grid: TimeGrid, export: Floats, accepted_kw: Floats | float = 0.0
    ) -> Iterator[tuple[int, str]]:
        """Where the export is beyond a limit, and beyond `accepted_kw` too."""
        least, most = self.export_range_kw
        for slot in first_slot(
            outside(export, np.minimum(least, accepted_kw), np.maximum(most, accepted_kw))
        ):
            way = "export" if export[slot] > 0 else "import"
            limit = f"max_{way}_kw ({getattr(self, f'max_{way}_kw'):g})"
            yield slot, f"an {way} of {abs(export[slot]):g} kW in {slot_label(grid, slot)} is above {limit}"
