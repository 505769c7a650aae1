"""The compiled event loop and its state."""
