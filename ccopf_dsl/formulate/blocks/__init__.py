"""Blocks of constraints. A block holds one kind of constraint for all states, with its polar derivatives."""
