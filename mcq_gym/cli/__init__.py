"""The `mcq-gym` command: parse, call, print."""
