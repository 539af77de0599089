"""A site's part in the tube. Equation numbers are those of Minelli 2023, and energies are kWh per slot."""
