"""How much more a reconstructed feeder can take, and what would mend it."""
