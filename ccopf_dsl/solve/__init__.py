"""Step 4, solve: backends, power flows and the search for a secure dispatch."""
