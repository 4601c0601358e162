"""The reconstruction in the user's own OpenDSS: as files, or live."""
