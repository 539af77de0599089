version: 1
requests:
  - {power_kw: 5}
  - version: 1
    id: offer
    issued_at: 2025-01-06T06:00:00+01:00
    start: 2025-01-06T09:00:00+01:00
    end: 2025-01-06T17:00:00+01:00
    power_kw: [100, -50]
    tolerance: 0.1
    price_eur_per_mwh: [60, 70]
    method: admm
    zone: north
    priority: 2
    allow_rebound: true
    max_peak_kw: planned
    offer_only: true
  - {accepts: offer, power_kw: [50, -25]}
