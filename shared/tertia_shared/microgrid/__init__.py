"""The vocabulary of a microgrid under uncertain sun and wind: Camisa and Notarstefano."""
