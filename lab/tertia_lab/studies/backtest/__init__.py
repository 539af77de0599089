"""What a pool would have earned: the real services and simulated plants, on a market's past prices."""
