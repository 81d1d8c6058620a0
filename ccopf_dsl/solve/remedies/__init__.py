"""The mildest cure for each outage that fails or loses load, at a dispatch that stays as it is."""
