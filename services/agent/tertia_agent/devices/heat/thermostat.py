"""A machine with a least load: the swing that its cycles cause, and a schedule that a rule finds for it."""

import math

import numpy as np

from tertia_agent.devices.heat.balance import Band, HeatBalance
from tertia_agent.devices.heat.heat_pump import HeatPump
from tertia_agent.fields.limits import TOLERANCE
from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid


def with_room_to_cycle(pump: HeatPump, grid: TimeGrid, balance: HeatBalance, band: Band) -> Band:
    """The band, with its far end moved out where the shortest run or rest would not fit in it.

    The search for the least miss of such a band takes minutes, and finds about the same.
    """
    sign, slot = pump.warms, grid.slot_minutes
    near, far = (band.lower_c, band.upper_c)[::sign]
    idle_kw = balance.gains_kw + balance.loss_kw_per_k * (balance.ambient_c - near)
    per_slot = sign * slot / 60 / balance.capacity_kwh_per_k
    fall, rise = -per_slot * idle_kw, per_slot * (idle_kw + balance.heat_per_kw * pump.min_kw)
    up, down = (max(math.ceil(each / slot), 1) for each in (pump.min_up_minutes, pump.min_down_minutes))
    swing_k = np.maximum(up * rise + fall, down * fall + rise) * (np.minimum(rise, fall) > 0)
    return band.including(np.where(sign * (far - near) < swing_k, near + sign * swing_k, far))


def thermostat(
    pump: HeatPump, grid: TimeGrid, guess: Floats, balance: HeatBalance, band: Band, start_c: float
) -> Floats:
    """The guess, as far as the band allows in the slots of `balance`. It always keeps the least times."""
    free, sign = grid.slots - len(balance.hours), pump.warms
    times, past = pump.min_up_down(grid), guess[:free] > TOLERANCE
    is_on = bool(times.history(past)[-1:].any())
    lasted = times.minutes_in_state(past, free) or math.inf
    # With the sign, a cooler's temperatures rise with its power, as a heater's do.
    viable = balance.viable(band, pump.max_kw, has_boiler=False)
    floor, ceiling = (sign * each for each in (viable.lower_c, viable.upper_c)[::sign])
    decay, drift, gain = balance.decay, sign * balance.drift_k, sign * balance.k_per_kw
    minutes, level, power = (60 * balance.hours).round(6), sign * start_c, guess.copy()

    def miss_k(slot: int, kw: float, least_minutes: float) -> tuple[float, float]:
        """How far this power, held for that long, takes it below the floor and above the ceiling."""
        reached, below, above = level, 0.0, 0.0
        for each in range(slot, len(minutes)):
            reached = decay[each] * reached + drift[each] + gain[each] * kw
            below, above = max(below, floor[each] - reached), max(above, reached - ceiling[each])
            if (least_minutes := least_minutes - minutes[each]) <= 0:
                break
        return below, above

    for slot, wanted in enumerate(guess[free:].tolist()):
        if lasted >= (pump.min_up_minutes if is_on else pump.min_down_minutes):
            if_off = miss_k(slot, 0.0, pump.min_down_minutes if is_on else 0.0)[0]
            if_on = miss_k(slot, pump.min_kw, 0.0 if is_on else pump.min_up_minutes)[1]
            runs = bool(if_off > 1e-6 or (wanted > TOLERANCE and if_on < 1e-6))
            is_on, lasted = runs, lasted if runs == is_on else 0.0
        if lasted + minutes[slot] < pump.min_up_minutes:  # The rest of the run needs room too.
            wanted = pump.min_kw
        idle = decay[slot] * level + drift[slot]
        kw = max(min(wanted, (ceiling[slot] - idle) / gain[slot]), (floor[slot] - idle) / gain[slot])
        power[free + slot] = np.clip(kw, pump.min_kw, pump.max_kw) if is_on else 0.0
        level, lasted = idle + gain[slot] * power[free + slot], lasted + minutes[slot]
    return power
