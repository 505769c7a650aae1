"""What the mathematics says: the fluid model, knapsacks and the exact optimum."""
