"""Power flows: the case's own, and each post-outage state's response to a base state."""
