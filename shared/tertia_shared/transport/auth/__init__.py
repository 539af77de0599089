"""Who may use the bus, and for what: keys, permissions and an agent's enrolment."""
