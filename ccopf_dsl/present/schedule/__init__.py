"""Views of a schedule's result."""
