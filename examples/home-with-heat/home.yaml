# A home in winter, with a heat pump, a hot-water tank, solar panels, a battery and a car.
# Its prices and forecasts are synthetic, and repeat each day. A series file can take the place of any table.
timezone: Europe/Berlin
start: 2025-01-21
max_import_kw: 17
# The grid operator allows less export around noon.
max_export_kw: {11:00: 3, 15:00: 10}
# Panels and battery share one inverter.
inverters: [{devices: [solar, battery], max_kw: 5}]
tariff:
  buy_eur_per_kwh: {00:00: 0.075, 06:00: 0.135, 10:00: 0.095, 16:00: 0.170, 20:00: 0.110, 22:00: 0.090}
  fees_eur_per_kwh: {00:00: 0.16, 06:00: 0.20, 17:00: 0.26, 21:00: 0.20}
  peak_eur_per_kw: 4
  peak_so_far_kw: 7
  sell_eur_per_kwh: 0.08
devices:
  - type: load
    forecast_kw: {06:00: 0.6, 09:00: 0.3, 17:00: 0.9, 22:00: 0.2}
  - type: solar
    forecast_kw: {09:00: 0.6, 10:00: 1.5, 11:00: 2.2, 14:00: 1.2, 15:00: 0.4, 16:00: 0}
    curtailable: true
  - type: battery
    max_kwh: 10
    min_final_kwh: 2
    max_charge_kw: 3.8
    max_discharge_kw: 3.8
    grid_charging: false
  - type: ev_charger
    name: car
    arrival: "18:00"
    departure: "07:00"
    energy_kwh: 12
    max_charge_kw: 7.4
  - type: heat_pump
    name: heating
    min_c: {06:00: 20, 22:00: 18}
    max_c: 22.5
    initial_c: 20
    outside_c: {00:00: -2, 09:00: 0, 12:00: 3, 17:00: 1, 21:00: -1}
    # From the installer's calculation: 6 kW of heat hold 20 °C inside at -10 °C outside.
    design_heat_kw: 6
    floor_m2: 140
    construction: medium
    gains_kw: 0.4
    # From the data sheet: a COP of 4.6 at A7/W35. The powers are electric.
    cop: 4.6
    supply_c: 35
    max_kw: 2.5
    min_kw: 0.7
    min_up_minutes: 30
  - type: hot_water_tank
    name: water
    litres: 250
    min_c: 48
    max_c: 65
    max_kw: 3
    # 90 litres in the morning, and 60 in the evening.
    draw_litres_per_hour: {06:30: 90, 07:30: 0, 20:00: 30, 22:00: 0}
