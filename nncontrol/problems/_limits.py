"""The largest sizes of the built-in problems. docs/runs.md lists them."""

from nncontrol._core.sizes import check_count


def check_states(name: str, count: int, least: int, nodes: int, most_values: int = 10**8) -> None:
    """`count` time levels or experiments, each of which keeps a state of `nodes` values."""
    check_count(f"`{name}`", count, least, 10**5)
    check_count(f"`{name}` times the number of nodes", count * nodes, 0, most_values)
