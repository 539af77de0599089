# For the pool in home-with-heat/: draw 1.5 kW less for an hour at noon, and make up for it at any other time.
id: noon
start: 2025-01-21T13:00:00+01:00
end: 2025-01-21T14:00:00+01:00
power_kw: 1.5
allow_rebound: true
