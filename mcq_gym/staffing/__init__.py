"""How many servers each period takes to meet a target."""
