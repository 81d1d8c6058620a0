"""Step 2, expand: a study becomes per-unit arrays and one state per contingency."""
