"""Step 6, present: results as text, tables, JSON, plots and a report."""
