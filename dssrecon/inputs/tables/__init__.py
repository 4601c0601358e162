"""Any table as users save it, turned into typed columns."""
