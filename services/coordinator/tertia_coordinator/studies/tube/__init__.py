"""The aggregator's part in the tube. Equation numbers are those of Minelli 2023."""
