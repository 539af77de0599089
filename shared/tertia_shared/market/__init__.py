"""The market's vocabulary: flexibility functions, offers, and the TSOs' XML documents."""
