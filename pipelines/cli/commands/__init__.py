"""The Click commands, by subject. Each calls the API, prints the result and returns the exit status."""
