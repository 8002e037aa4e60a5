"""Path and manifest decisions, as pure functions of a CA, its files, the policy and the time."""
