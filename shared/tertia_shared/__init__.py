"""The vocabulary that the services share: messages, subjects, time and the bus."""
