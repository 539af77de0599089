"""Tertia's Python API. Only the names in `__all__` are public.

>>> outcomes = tertia.dispatch("pool", {"power_kw": 100})
>>> outcomes[0].result.status
'fulfilled'
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["BacktestResult", "InputError", "Outcome", "Request", "Result", "RunError", "backtest", "dispatch"]

if TYPE_CHECKING:
    from tertia.api import Outcome, dispatch
    from tertia.exits import RunError
    from tertia.studies.backtesting import BacktestResult, backtest
    from tertia_shared.core.errors import InputError
    from tertia_shared.protocol.request import Request, Result
else:
    _HOMES = {"InputError": "tertia_shared.core.errors", "RunError": "tertia.exits"}
    _HOMES |= dict.fromkeys(["BacktestResult", "backtest"], "tertia.studies.backtesting")

    def __getattr__(name: str) -> object:
        # On first use, since every start of the command imports this package too.
        if name not in __all__:
            raise AttributeError(f"module 'tertia' has no attribute {name!r}")
        return getattr(import_module(_HOMES.get(name, "tertia.api")), name)

    def __dir__() -> list[str]:
        return __all__
