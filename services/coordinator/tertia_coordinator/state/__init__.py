"""What the coordinator knows and stores: the ledger, the results, and its claim to lead."""
