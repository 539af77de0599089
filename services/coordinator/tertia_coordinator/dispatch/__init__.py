"""From a queued request to a committed result, and what amends that later."""
