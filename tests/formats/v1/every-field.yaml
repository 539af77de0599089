version: 1
id: every-field
zone: north
disclose_costs: false
timezone: Europe/Berlin
start: 2025-01-06T00:00:00+01:00
slot_minutes: 60
slots: 4
max_import_kw: 50
max_export_kw: 40
tariff: {buy_eur_per_kwh: [0.1, 0.2, 0.3, 0.2], sell_eur_per_kwh: 0.05, fees_eur_per_kwh: 0.02}
reserves: {up_kw: 0.2, down_kw: 0.1, usable_in_window: true}
devices:
  - type: generator
    name: genset
    min_kw: 1.5
    max_kw: 6
    must_run: false
    min_up_minutes: 120
    min_down_minutes: 60
    ramp_kw_per_hour: 3
    initial_kw: 3
    initial_minutes: 180
    cost_eur_per_kwh: 0.1
    cost_steps: [{above_kw: 4, eur_per_kwh: 0.25}]
    quadratic_cost_eur_per_kw2_h: 0.01
    quadratic_segments: 5
    running_cost_eur_per_hour: 0.05
    start_cost_eur: 0.2
    stop_cost_eur: 0.1
    baseline_kw: [3, 3, 4, 4]
  - type: battery
    min_kwh: 1
    max_kwh: 10
    initial_kwh: 5
    min_final_kwh: 3
    max_charge_kw: 4
    max_discharge_kw: 4
    charge_efficiency: 0.96
    discharge_efficiency: 0.93
    inverter_curve: [{kw: 0.5, efficiency: 0.88}, {kw: 4, efficiency: 0.95}]
    standing_loss_kw: 0.05
    taper_minutes: 20
    swing_cost_eur_per_kw: 0.004
    swing_cost_eur_per_kw2: 0.002
    final_cost_eur_per_kwh2: 0.01
    final_kwh: 6
    throughput_cost_eur_per_kwh: 0.005
    ageing:
      replacement_cost_eur: 2000
      full_cycle_wear: 0.0005
      depth_exponent: 2
      segments: 4
      calendar_life_years: 10
      calendar_base: 0.4
      calendar_per_charge: 1.5
  - type: ev_charger
    arrival: 2025-01-06T01:00:00+01:00
    departure: 2025-01-06T04:00:00+01:00
    energy_kwh: 8
    room_kwh: 12
    max_charge_kw: 4
    min_charge_kw: 1.4
    max_discharge_kw: 3
    spare_kwh: 2
    efficiency: 0.9
    discharge_cost_eur_per_kwh: 0.02
  - type: load
    forecast_kw: [1, 2, 2, 1]
    min_curtailment: 0.1
    max_curtailment: 0.3
    curtailment_cost_eur_per_kwh: 0.2
  - {type: solar, forecast_kw: [0, 1, 3, 1], curtailable: true}
  - {type: wind, scenarios_kw: [[1, 1, 2, 2], [3, 2, 1, 0]]}
  - type: programmable_load
    max_kw: 2
    levels: 2
    energy_kwh: 3
    flexible_from: 2025-01-06T01:00:00+01:00
    flexible_until: 2025-01-06T04:00:00+01:00
    deviation_cost_eur_per_kwh: 0.01
  - type: shiftable_load
    run_kw: [2, 1]
    earliest_start: 2025-01-06T01:00:00+01:00
    latest_start: 2025-01-06T02:00:00+01:00
    shift_cost_eur_per_hour: 0.02
  - {type: grid_connection, tariff: {buy_eur_per_kwh: 0.3}, max_import_kw: 1, max_export_kw: 1}
