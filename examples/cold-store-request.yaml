# For the pool in cold-store/: draw 60 kW less for an hour at noon, and cool at another time instead.
id: noon
start: 2025-06-17T12:00:00+02:00
end: 2025-06-17T13:00:00+02:00
power_kw: 60
allow_rebound: true
