"""The check that every status rests on. It reads the user's description, and nothing that was compiled from it."""
