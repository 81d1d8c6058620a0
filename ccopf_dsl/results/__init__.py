"""A result as plain data, and its stored form. Nothing here solves or decides anything."""
