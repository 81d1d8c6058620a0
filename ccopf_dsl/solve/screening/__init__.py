"""Long outage lists: only what binds enters the optimisation."""
