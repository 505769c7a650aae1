"""Scheduling rules and trained networks behind one interface."""
