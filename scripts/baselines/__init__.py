"""Other tools' estimators, for compare_methods.py."""
