"""Replications, intervals, tables and plots."""
