"""The files of ARPA-E's Grid Optimization Competition, Challenge 1: a scenario's four, and a solution's two."""
