"""Primal heuristics: better plans where on/off decisions keep the price alone from finding them."""
