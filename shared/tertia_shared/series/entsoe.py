"""The XML documents of ENTSO-E's transparency platform."""

import math
import re
from collections import defaultdict
from datetime import datetime
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from tertia_shared.core.errors import InputError
from tertia_shared.series.notation.cells import MAX_ROWS
from tertia_shared.series.notation.names import choose, listing, show
from tertia_shared.series.notation.numbers import MAX_MAGNITUDE, is_missing
from tertia_shared.series.notation.units import Unit, exact_unit
from tertia_shared.series.notation.zones import spell
from tertia_shared.series.series import Series

# What tells the series of one document apart, with the words for its codes.
_TRAITS: dict[str, dict[str, str]] = {
    "classificationSequence_AttributeInstanceComponent.position": {
        str(n): f"sequence {n}" for n in range(10)
    },
    "flowDirection.direction": {"A01": "up", "A02": "down", "A03": "up and down"},
    "businessType": {"A95": "FCR", "A96": "aFRR", "A97": "mFRR", "A98": "RR"},
    "contract_MarketAgreement.type": {"A01": "day-ahead", "A07": "intraday"},
    "standard_MarketProduct.marketProductType": {},
    "original_MarketProduct.marketProductType": {},
    "mktPSRType.psrType": {},
    "psrType": {},
    "in_Domain.mRID": {},
    "out_Domain.mRID": {},
    "inBiddingZone_Domain.mRID": {},
    "outBiddingZone_Domain.mRID": {},
    "currency_Unit.name": {},
}
_CATEGORIES = {"A04": "excess", "A05": "shortage"}
_QUANTITY_UNITS = {"MAW": "MW", "KWT": "kW", "MWH": "MWh", "KWH": "kWh"}


class Point(NamedTuple):
    """One value of a document's series, with the interval that it covers."""

    start: int
    end: int
    value: float


def read_document(text: str, wanted: str | None) -> Series:
    root = _parse(text)
    points: dict[tuple[str, ...], list[Point]] = defaultdict(list)
    units: dict[tuple[str, ...], Unit | None] = {}
    room = MAX_ROWS
    for series in root.iter("TimeSeries"):
        if _text(series, "cancelledTS") == "A01":
            continue
        traits = [codes.get(code := _text(series, tag), code) for tag, codes in _TRAITS.items()]
        key = (*traits, _CATEGORIES.get(_text(series, "imbalance_Price.category"), ""))
        units[key] = _unit(series)
        for period in series.findall("Period"):
            read = _points(period, _text(series, "curveType"), room)
            points[key] += read
            room -= len(read)
    groups = _named({key: found for key, found in points.items() if found}, units)
    if not groups:
        raise InputError(f"is an XML document ({root.tag}) without ENTSO-E's TimeSeries, Period and Point")
    names = list(groups)
    if len(names) > 1 and not wanted:
        raise InputError(f"holds {len(names)} series; set `column` to one of {listing(names)}")
    name = names[choose(wanted, names, "column") if wanted else 0]
    return _series(name, *groups[name])


def _parse(text: str) -> Element:
    if re.match(r"\s*(<!doctype html|<html)", text, re.IGNORECASE):
        raise InputError("is a web page, not data; the download may have failed, or needed a login")
    if "<!DOCTYPE" in text:
        raise InputError("has a DOCTYPE, which ENTSO-E's documents never have")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"is not well-formed XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag == "Acknowledgement_MarketDocument":
        reason = " ".join(_text(root, "text").split())[:300]
        raise InputError(f"holds no data, only an acknowledgement: {reason or 'no reason is given'}")
    return root


def _text(parent: Element, tag: str) -> str:
    return next(((element.text or "").strip() for element in parent.iter(tag)), "")


def _unit(series: Element) -> Unit | None:
    """That of the element which `_value` reads."""
    price = next((tag for each in series.iter() if (tag := each.tag.lower()).endswith("price.amount")), "")
    if not (price and (currency := _text(series, "currency_Unit.name"))):
        quantity = _text(series, "quantity_Measure_Unit.name") or _text(
            series, "quantity_Measurement_Unit.name"
        )
        return None if price else exact_unit(_QUANTITY_UNITS.get(quantity, ""))
    stem = "energyPrice" if price.startswith("energy") else "price"
    per = _text(series, f"{stem}_Measure_Unit.name") or _text(series, f"{stem}_Measurement_Unit.name")
    # What is procured is capacity.
    per = _QUANTITY_UNITS.get(per, per) or ("MW" if price.startswith("procurement") else "MWh")
    return exact_unit(f"{currency}/{per}") or Unit(f"{currency[:10]}/{per[:10]}", "other")


def _time(period: Element, tag: str) -> int:
    text = _text(period, tag)
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        time = None
    if time is None or time.tzinfo is None or not 1970 < time.year < 2200:
        raise InputError(f"a Period's {tag}, {show(text)}, is not a time like 2024-01-31T23:00Z")
    return int(time.timestamp())


def _points(period: Element, curve: str, room: int) -> list[Point]:
    """Under curve type A03, a value holds until the next point or the period's end."""
    start, end, resolution = _time(period, "start"), _time(period, "end"), _text(period, "resolution")
    place = f"the Period from {spell(start)}"
    match = re.fullmatch(r"PT([1-9]\d{0,4})([HMS])", resolution)
    if not match:
        raise InputError(f"{place}: the resolution {show(resolution)} is not in hours, minutes or seconds")
    if curve not in ("", "A01", "A02", "A03"):
        raise InputError(f"{place}: the curve type {show(curve)} is not one of steps (A01, A02 or A03)")
    step = int(match[1]) * {"H": 3600, "M": 60, "S": 1}[match[2]]
    size = math.ceil((end - start) / step)
    if size > room:
        raise InputError(f"has more than the limit of {MAX_ROWS:,} points; ask for fewer days")
    given: dict[int, float] = {}
    for point in period.iter("Point"):
        position = _text(point, "position")
        if not re.fullmatch(r"\d{1,9}", position) or not 1 <= int(position) <= size:
            raise InputError(f"{place}: the position {show(position)} is not one of its {max(size, 0)}")
        if int(position) in given:
            raise InputError(f"{place}: the position {position} is given twice")
        given[int(position)] = _value(point, f"{place}, position {position}")
    points, value = [], math.nan
    for index in range(size if given else 0):
        value = given.get(index + 1, value if curve == "A03" else math.nan)
        points.append(Point(start + index * step, min(start + (index + 1) * step, end), value))
    return points


def _value(point: Element, place: str) -> float:
    amounts = [child for child in point if child.tag.lower().endswith("price.amount")]
    text = next(((child.text or "").strip() for child in amounts or point.findall("quantity")), "")
    if is_missing(text):
        return math.nan
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) or abs(float(text)) > MAX_MAGNITUDE:
        raise InputError(f"{place}: {show(text)} is not a number")
    return float(text)


def _named(
    points: dict[tuple[str, ...], list[Point]], units: dict[tuple[str, ...], Unit | None]
) -> dict[str, tuple[list[Point], Unit | None]]:
    """A series is named by what sets it apart. Resolutions that overlap are series of their own."""
    telling = [len(set(trait)) > 1 for trait in zip(*points, strict=True)]
    groups = {}
    for key, found in points.items():
        traits = [trait for trait, tells in zip(key, telling, strict=True) if trait and tells]
        traits = traits or [trait for trait in key[:3] if trait and not re.fullmatch(r"[A-Z]\d\d", trait)]
        by_step = defaultdict(list)
        for point in found:
            by_step[point.end - point.start].append(point)
        overlap = len({point.start for point in found}) < len({point[:2] for point in found})
        for part in by_step.values() if overlap else [found]:
            steps = [f"PT{step / 60:g}M" for step in sorted({point.end - point.start for point in part})]
            groups[" ".join([*dict.fromkeys(traits), *steps])] = part, units[key]
    return groups


def _series(name: str, points: list[Point], unit: Unit | None) -> Series:
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: (point.start, math.isnan(point.value))):
        if not kept or point.start >= kept[-1].end:
            kept.append(point)
        elif point != kept[-1] and not math.isnan(point.value):
            raise InputError(f"gives both {kept[-1].value:g} and {point.value:g} for {spell(point.start)}")
    starts, ends, values = (np.array(part) for part in zip(*kept, strict=True))
    if np.isnan(values).all():
        raise InputError("its points have no values")
    return Series("", name, starts, ends, values, unit, np.zeros_like(starts))
