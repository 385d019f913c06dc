"""Refuses a size before anything of that size is allocated. docs/runs.md lists the limits."""

from nncontrol._core.errors import InputError


def check_count(what: str, count: int, least: int, most: int) -> None:
    if count < least:
        raise InputError(f"{what} must be {least} or more, not {count}.")
    if count > most:
        raise InputError(f"{what} is {count:,}, and the limit is {most:,}. Choose a smaller size.")


def check_states(name: str, count: int, least: int, nodes: int, most_values: int = 10**8) -> None:
    """`count` time levels or experiments, each of which keeps a state of `nodes` values."""
    check_count(f"`{name}`", count, least, 10**5)
    check_count(f"`{name}` times the number of nodes", count * nodes, 0, most_values)
