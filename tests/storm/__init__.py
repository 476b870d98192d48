"""A seeded storm on a panel, on virtual time, judged from the simulated modules' own history."""
