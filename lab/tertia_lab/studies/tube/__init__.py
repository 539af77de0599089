"""The parts of the tube study that see every site. Equation numbers are those of Minelli 2023."""
