"""The search over several periods. It is the study's own, with the states of all periods in one list."""
