zone: north
start: 2021-03-02T00:00:00Z
slot_minutes: 240
tariff: {buy_eur_per_kwh: 0.2}
devices:
  - {type: generator, max_kw: 4000, cost_eur_per_kwh: 0.3, baseline_kw: [500, 500, 500, 500, 500, 500]}
  - {type: battery, max_kwh: 100, initial_kwh: 50, max_charge_kw: 10, max_discharge_kw: 10}
