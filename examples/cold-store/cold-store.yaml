# A store of frozen food. Its goods may be anywhere from -24 to -19 °C, and that is its battery.
# The prices and the weather are synthetic, and repeat each day. A series file can take the place of any table.
timezone: Europe/Berlin
start: 2025-06-17
max_import_kw: 200
tariff:
  buy_eur_per_kwh: {00:00: 0.085, 06:00: 0.115, 10:00: 0.045, 16:00: 0.095, 19:00: 0.150, 22:00: 0.105}
  fees_eur_per_kwh: 0.06
devices:
  - type: load
    name: site
    forecast_kw: {06:00: 35, 18:00: 12}
  - type: cold_store
    name: freezer
    min_c: -24
    max_c: -19
    initial_c: -21
    outside_c: {00:00: 15, 07:00: 18, 10:00: 23, 13:00: 26, 18:00: 22, 21:00: 18}
    # From the plant's design: 70 kW come through the walls at 32 °C outside.
    design_cooling_kw: 70
    design_inside_c: -22
    # With the compressors off, that heat warms the goods by this much.
    warming_k_per_hour: 0.25
    # Doors, fans and fresh goods.
    gains_kw: {06:00: 55, 18:00: 20}
    # From the compressors' data sheet: a COP of 1.6, evaporating at -32 °C with 32 °C outside.
    cop: 1.6
    supply_c: -32
    max_kw: 120
    min_kw: 30
    min_up_minutes: 30
    min_down_minutes: 15
