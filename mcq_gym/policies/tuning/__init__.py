"""`tuned`: the cheapest rule that a search by simulation finds."""
