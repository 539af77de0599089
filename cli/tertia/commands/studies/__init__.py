"""Commands that repeat the papers' studies."""
