"""What the commands print."""

from mcq_gym.files import strict_json


def print_json(data: object) -> None:
    print(strict_json(data))
