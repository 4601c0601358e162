"""Any table as users save it, turned into validated arrays."""
