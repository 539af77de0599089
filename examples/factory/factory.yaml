# A factory with a heat-led CHP unit: it runs only as far as its buffer tank can take the heat.
# The prices and the demand are synthetic, and repeat each day. A series file can take the place of any table.
timezone: Europe/Berlin
start: 2025-01-21
max_import_kw: 600
max_export_kw: 250
tariff:
  buy_eur_per_kwh: {00:00: 0.070, 06:00: 0.130, 10:00: 0.095, 16:00: 0.160, 20:00: 0.090}
  fees_eur_per_kwh: 0.05
devices:
  - type: load
    name: production
    forecast_kw: {06:00: 320, 14:00: 260, 22:00: 70}
  - type: chp
    max_kw: 200
    min_kw: 100
    heat_kw: 260
    # All of its fuel, per kWh of electricity: gas at 0.06 €/kWh and an electric efficiency of 37%.
    cost_eur_per_kwh: 0.162
    running_cost_eur_per_hour: 3
    start_cost_eur: 8
    min_up_minutes: 60
    min_down_minutes: 30
    initial_kw: 0
    # The buffer tank, and the heat that the factory takes from it.
    litres: 20000
    min_c: 65
    max_c: 90
    initial_c: 70
    draw_kw: {06:00: 300, 14:00: 170, 22:00: 60}
    # A boiler makes what the unit does not: the same gas, at an efficiency of 92%.
    boiler_eur_per_kwh: 0.065
