"""Project onboarding: the `map` and `check` commands, which lead from raw exports to a first result."""
