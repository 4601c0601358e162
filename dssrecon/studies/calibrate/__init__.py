"""Find what is wrong in the records. docs/calibrate.md gives the steps."""
