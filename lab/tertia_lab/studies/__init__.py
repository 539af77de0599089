"""The papers' studies, which see every site at once."""
