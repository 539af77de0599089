# A home with a battery and solar panels. It has no baseline, so its agent plans the cheapest day.
# The three files beside this one are synthetic. They cover a week, and the site starts on its first day.
timezone: Europe/Berlin
max_import_kw: 11
tariff:
  buy_eur_per_kwh: prices.csv
  fees_eur_per_kwh: 0.20
  sell_eur_per_kwh: 0.08
devices:
  - type: load
    forecast_kw: load.csv
  - type: solar
    forecast_kw: pv.csv
    curtailable: true
  - type: battery
    max_kwh: 10
    min_final_kwh: 2
    max_charge_kw: 3.8
    max_discharge_kw: 3.8
    ageing:
      replacement_cost_eur: 3000
