"""Blocks of constraints. Each holds its rows of every state, with their bounds and their polar derivatives."""
