"""Units, as headers and users write them."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

UNIT_EXAMPLES = "kW, kWh, W, MW, EUR/MWh, EUR/kWh, ct/kWh or p.u."


@dataclass(frozen=True)
class Unit:
    """The unit of a column, and how to convert it to Tertia's own."""

    name: str
    kind: Literal["power", "energy", "price", "capacity price", "money", "share", "other"]
    """A `price` is one of energy. `money` is a currency that does not say what it buys."""
    factor: float = 1.0
    """One of this unit in kW, in kWh, in its currency per MWh, or as a fraction."""
    currency: str | None = None


_PREFIXES = {"": ("", 1e-3), "k": ("k", 1.0), "m": ("M", 1e3), "g": ("G", 1e6)}
_CODES = ["EUR", "GBP", "USD", "CHF", "NOK", "SEK", "DKK", "PLN", "CZK", "HUF", "RON", "BGN", "UAH", "AUD"]
# A spelling gives the name to show, the currency, and the worth in that currency.
_MONEY = {
    **{code.lower(): (code, code, 1.0) for code in _CODES},
    **dict.fromkeys(["€", "euro", "euros"], ("EUR", "EUR", 1.0)),
    **dict.fromkeys(["ct", "cts", "cent", "cents", "snt", "c", "c€", "€ct"], ("ct", "EUR", 0.01)),
    **dict.fromkeys(["eurocent", "eurocents", "eur ct", "eur cent", "euro cent"], ("ct", "EUR", 0.01)),
    **dict.fromkeys(["p", "pence"], ("p", "GBP", 0.01)),
    **dict.fromkeys(["øre", "öre", "ore"], ("øre", "kr", 0.01)),
    **dict.fromkeys(["rp", "rp."], ("Rp", "CHF", 0.01)),
    "£": ("GBP", "GBP", 1.0),
    "$": ("$", "$", 1.0),
    "¢": ("¢", "$", 0.01),
    "kr": ("kr", "kr", 1.0),
    "zł": ("PLN", "PLN", 1.0),
    "kč": ("CZK", "CZK", 1.0),
}
_BEFORE, _AFTER = r"(?<![^\W\d])", r"(?![^\W\d])"
_ANY_MONEY = "|".join(map(re.escape, sorted(_MONEY, key=len, reverse=True)))
_PRICE = re.compile(rf"{_BEFORE}({_ANY_MONEY}) ?(?:/|per |pro |je |par |por )? ?([km])wh{_AFTER}")
# Never in pence or cents: "P / kW" and "CT kW" are powers.
_CAPACITY_PRICE = re.compile(
    rf"{_BEFORE}({'|'.join(_CODES).lower()}|euros?|[€£$]|currency)"
    rf" ?(?:/|per |pro |je |par |por )? ?([km])w{_AFTER}"
)
_PER_ENERGY = re.compile(rf"(?:/|\bper |\bpro |\bje ) ?([km])wh{_AFTER}")
_CURRENCY = re.compile(rf"{_BEFORE}({'|'.join(_CODES).lower()}|euros?|ct|cents?|pence){_AFTER}|([€£$])")
_SHARE = re.compile(rf"{_BEFORE}(p\.u\.?|pu|per unit|kw ?/ ?kwp|w ?/ ?wp){_AFTER}")
_OTHER = re.compile(
    rf"{_BEFORE}(k?wh? ?/ ?m\^?2|[km]?varh?|[km]vah?|kwh ?/ ?kwp|°[cf]|l/h|g ?(?:co2\w*)? ?/ ?kwh){_AFTER}"
)
_WATTS = re.compile(
    rf"{_BEFORE}(?:([kmg])w|watts?|w(?=h|\s*(?:[\])]|$)))(h(?! ?/ ?h\b))?(?:h ?/ ?h)?{_AFTER}"
)
_PRICE_WORD = re.compile(r"price|preis|prix|precio|prezzo|prijs|pris|tarif")


@lru_cache(maxsize=1024)
def unit_in(text: str) -> Unit | None:
    """The unit that a header like `Load [kW]` or `price_eur_per_mwh` states."""
    words = _words(text)
    if other := _OTHER.search(words):
        return Unit(other[1], "other")
    if price := _price_in(words):
        return price
    if capacity := _CAPACITY_PRICE.search(words):
        name = _MONEY.get(capacity[1], _MONEY["eur"])[0]
        return Unit(f"{name}/{_PREFIXES[capacity[2]][0]}W", "capacity price")
    if _SHARE.search(words):
        return Unit("p.u.", "share")
    if found := list(_WATTS.finditer(words)):
        # In "5 kW roof [Wh]", the unit comes last.
        prefix, factor = _PREFIXES[found[-1][1] or ""]
        return Unit(f"{prefix}Wh", "energy", factor) if found[-1][2] else Unit(f"{prefix}W", "power", factor)
    if money := _CURRENCY.search(words):
        name, currency, worth = _MONEY[money[1] or money[2]]
        return Unit(name, "money", worth, currency)
    return Unit("%", "share", 0.01) if re.search(r"[\[(]%[\])]|^%$", words) else None


def exact_unit(text: str) -> Unit | None:
    """The unit, if the text is nothing else."""
    words = _words(text).strip("[]() ").removeprefix("in ")
    patterns = (_PRICE, _CAPACITY_PRICE, _SHARE, _OTHER, _WATTS, _CURRENCY)
    return unit_in(words) if words == "%" or any(pattern.fullmatch(words) for pattern in patterns) else None


def bracketed_unit(text: str) -> Unit | None:
    """The unit of a title like `Load (kW)` or `Load in kW`. `Peak (kW): 5` and `5 kW roof` have none."""
    marked = re.findall(
        r"(?:[\[(]([^\[\]()]+)[\])]|\b(?:in|en) ([^\s,;:]+))(?![\s:=]*[\d.,]+\s*$)", text[:300]
    )
    units = (exact_unit(inner or after.rstrip(".")) for inner, after in reversed(marked))
    return next(filter(None, units), None)


def _words(text: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=kW|KW|Kw|MW|Mw|Per|Eur|[A-Z]{3})", " ", text[:300])
    return " ".join(unicodedata.normalize("NFKC", spaced).lower().replace("_", " ").split())


def _price_in(words: str) -> Unit | None:
    if price := _PRICE.search(words):
        money, energy = price[1], price[2]
    elif per := _PER_ENERGY.search(words) or (_PRICE_WORD.search(words) and re.search(r"([km])wh\b", words)):
        named = _CURRENCY.search(words)
        money, energy = (named[1] or named[2] if named else "eur"), per[1]
    else:
        return None
    name, currency, worth = _MONEY[money]
    prefix, kwh = _PREFIXES[energy]
    return Unit(f"{name}/{prefix}Wh", "price", worth * 1000 / kwh, currency)
