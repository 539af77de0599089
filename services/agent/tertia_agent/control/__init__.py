"""Live setpoints: the plan, the ramps and the corrections. No solver runs here, and nothing is stored."""
