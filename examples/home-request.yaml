# For the pool in home/: export 1.5 kW more for an hour of the evening, and make up for it at any other time.
id: evening
start: 2025-03-26T19:00:00+01:00
end: 2025-03-26T20:00:00+01:00
power_kw: 1.5
allow_rebound: true
