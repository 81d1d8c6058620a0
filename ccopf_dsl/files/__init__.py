"""Networks and outage lists, read from and written to files."""
