"""`python -m mcq_gym` is the `mcq-gym` command."""

from mcq_gym.cli.main import main

if __name__ == "__main__":
    main()
