"""Places other than this process where outage work can run. `solve/workers.py` chooses one, and waits for it."""
