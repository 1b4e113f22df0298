"""`flickerd web`: a read-only page, and the JSON interface behind it."""
