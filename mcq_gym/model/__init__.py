"""What a system is: distributions, costs, scenarios and their files."""
