"""The HTML pages: a run's report, and a fleet's index. Each is one file that works offline."""
