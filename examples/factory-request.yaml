# For the pool in factory/: export 120 kW more for an hour of the night. The heat goes into the buffer tank.
id: night
start: 2025-01-21T02:00:00+01:00
end: 2025-01-21T03:00:00+01:00
power_kw: 120
allow_rebound: true
