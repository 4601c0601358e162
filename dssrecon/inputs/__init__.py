"""A case's tables, read, matched to the network and screened."""
