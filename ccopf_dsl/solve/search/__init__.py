"""The search for the best secure dispatch. `course.py` gives its order, and `loop.py` is its one loop."""
