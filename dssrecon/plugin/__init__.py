"""The reconstructed state in the user's own OpenDSS: as files (`export`), or live (`attach`)."""
