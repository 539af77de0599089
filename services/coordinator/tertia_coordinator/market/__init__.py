"""The aggregator's side of the market: its merit order, its offers, and the orders that call them."""
