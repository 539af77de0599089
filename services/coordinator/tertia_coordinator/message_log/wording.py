"""What each kind of message says, in a few words. A kind with no wording here shows its fields."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, TypeAlias

Fields: TypeAlias = dict[str, Any]

LISTED_VALUES = 4
_BOOKKEEPING = ("request", "negotiation", "epoch")
_PLAIN_TERMS = ("version", "id", "issued_at", "start", "end", "power_kw", "tolerance", "price_eur_per_mwh")
_UNITS = {"_eur_per_mwh": "EUR/MWh", "_kwh": "kWh", "_kw": "kW", "_eur": "EUR", "_seconds": "s"}


def summarise(kind: str, payload: Any) -> str:
    if not isinstance(payload, dict):
        return f"not a JSON object: {str(payload)[:80]!r}"
    if kind in _WORDING:
        with suppress(LookupError, TypeError, ValueError, AttributeError, OverflowError):
            return _WORDING[kind](payload)
    return _fields({name: value for name, value in payload.items() if name not in _BOOKKEEPING})


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e12 else f"{round(value, 3) + 0:.4g}"


def _series(values: float | list[float], unit: str) -> str:
    if not isinstance(values, list):
        return f"{_number(values)} {unit}".rstrip()
    low, high = _number(min(values)), _number(max(values))
    if low == high:
        return f"{low} {unit}".rstrip()
    if len(values) <= LISTED_VALUES:
        return f"{', '.join(map(_number, values))} {unit}".rstrip()
    return f"{low} to {high} {unit}".rstrip() + f", mean {_number(sum(values) / len(values))}"


def _time(text: str) -> str:
    return f"{datetime.fromisoformat(text).astimezone(UTC):%H:%M}Z"


def _fields(fields: Fields) -> str:
    return ", ".join(_field(name, value) for name, value in list(fields.items())[:12] if value is not None)


def _field(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return f"{name} ({_fields(value)})"
    if isinstance(value, str | bool):
        return f"{name} {value}"
    suffix = next((suffix for suffix in _UNITS if name.endswith(suffix)), "")
    try:
        return f"{name.removesuffix(suffix)} {_series(value, _UNITS.get(suffix, ''))}"
    except (TypeError, ValueError, OverflowError):
        return f"{name} ({len(value)} items)" if isinstance(value, list) else f"{name} {value}"


def _request(request: Fields) -> str:
    start = _time(request["start"]) if request.get("start") else "the next slot"
    end = f" to {_time(request['end'])}" if request.get("end") else ""
    terms = _fields({name: value for name, value in request.items() if value and name not in _PLAIN_TERMS})
    return (
        f"{_series(request['power_kw'], 'kW')} within {request['tolerance'] * 100:g}% from {start}{end}"
        f" at {_series(request['price_eur_per_mwh'], 'EUR/MWh')}{terms and '; '}{terms}"
    )


def _result(result: Fields) -> str:
    text = str(result["status"]) + (" (amended)" if result.get("revision") else "")
    if result["status"] in ("fulfilled", "partial"):
        rounds = result["rounds"]["relaxed"] + result["rounds"]["exact"]
        text += (
            f": {_series(result['delivered_kw'], 'kW')} after {rounds} rounds in {result['seconds']:.2f} s"
        )
    if result.get("offered_kw"):
        text += f": {_series(result['offered_kw'], 'kW')}"
    return text + (f"; {result['reason']}" if result.get("reason") else "")


def _ask(ask: Fields) -> str:
    question = ask["question"]
    wish = f"best profile at {_series(question['price_eur_per_mwh'], 'EUR/MWh')}"
    if question.get("reach"):
        wish = "how far can you go"
    if rival := question.get("rival"):
        wish += f", or switch as in round {rival['hold']} for {rival['premium_eur']:,.2f} EUR"
    if corridor := question.get("corridor"):
        wish += f", between {_series(corridor['lower_kw'], 'kW')} and {_series(corridor['upper_kw'], 'kW')}"
    if pull := question.get("pull"):
        wish += f", near {_series(pull['target_kw'], 'kW')}"
    return f"round {ask['round']}, {question['mode']}: {wish}?"


def _hello(hello: Fields) -> str:
    return f"plan {hello['revision']}, {len(hello['plan_kw'])} slots: {_series(hello['plan_kw'], 'kW')}"


def _survey(said: Fields) -> str:
    if said.get("capacity"):
        return "what can you hold in each quarter hour, at what cost?"
    return "how far can you go" + (", at what cost?" if said["question"]["points"] else "?")


def _flexibility(said: Fields) -> str:
    if capacity := said.get("capacity"):
        up, down = (_series(capacity[direction]["power_kw"], "kW") for direction in ("up", "down"))
        return f"can hold {up} up and {down} down, with prices"
    if (function := said["function"]) is None:
        return "keeps its costs to itself"
    reach = f"can go from {_number(min(function['power_kw']))} to {_number(max(function['power_kw']))} kW"
    return reach + (f", with costs at {len(function['cost_eur'])} points" if function["cost_eur"] else "")


def _target(said: Fields) -> str:
    export_kw = next(iter(said["export_kw"]), None)
    wish = "follow your plan" if export_kw is None else f"export {_number(export_kw)} kW"
    return f"it is {_time(said['now'])}: {wish}"


def _reading(said: Fields) -> str:
    parts = [f"{_number(said['export_kw'][-1])} kW"] if said["export_kw"] else []
    if reach_kw := said["reach_kw"]:
        parts.append(f"can go from {_number(reach_kw[0])} to {_number(reach_kw[-1])} kW")
    return f"at {_time(said['until'])}: {', '.join(parts)}"


_WORDING: dict[str, Callable[[Fields], str]] = {
    "request": _request,
    "result": _result,
    "ask": _ask,
    "hello": _hello,
    "flexibility": _flexibility,
    "survey": _survey,
    "bids": lambda said: f"a document with {said['xml'].count('<Bid_TimeSeries>')} bids",
    "acknowledgement": lambda said: "accepted" if ">A01</" in said["xml"] else "rejected",
    "plan_ahead": lambda said: f"plan until {said['until']}",
    "stalled": lambda _: "cannot plan that far",
    "answer": lambda said: f"round {said['round']}: {_series(said['proposal']['power_kw'], 'kW')}",
    "prepare": lambda said: f"prepare to deliver {_series(said['power_kw'], 'kW')}",
    "prepared": lambda said: f"ready to deliver {_series(said['power_kw'], 'kW')}",
    "unable": lambda said: f"round {said['round']}: {said['reason'].replace('_', ' ')}",
    "commit": lambda _: "run what you prepared",
    "committed": lambda said: f"running plan {said['revision']}",
    "abort": lambda _: "keep your plan",
    "introduce": lambda _: "who are you?",
    "welcome": lambda said: f"in the pool with plan {said['revision']}",
    "decline": lambda said: f"not in the pool: {said['reason']}",
    "release": lambda said: f"give up your commitments from {_time(said['start'])}",
    "target": _target,
    "reading": _reading,
    "statement_query": lambda _: "what am I paid?",
    "statement": lambda said: f"your pay for {len(said['lines'])} activations",
    "roll_call": lambda _: "who is there?",
    "here": lambda said: f"running plan {said['revision']}",
    "clock": lambda said: f"it is {_time(said['now'])}",
    "status": lambda said: f"agents present: {said['agents']}, at {_time(said['now'])}",
}
