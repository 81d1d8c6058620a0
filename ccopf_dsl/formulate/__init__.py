"""Step 3, formulate: states become sparse optimisation problems."""
