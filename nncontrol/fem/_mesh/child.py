"""A mesher in a process of its own.

Gmsh has one global session, and can crash on a damaged file. MMG takes over the signals' handlers.
"""

import pickle
import sys
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import Any, Self


class Child:
    """Runs a script of this folder, which answers each pickle with a kind and a content."""

    def __init__(self, script: str) -> None:
        command = [sys.executable, "-P", str(Path(__file__).with_name(script))]
        # In a session of its own, Ctrl-C does not reach it, and the run can end in good order.
        self.process: Any = Popen(
            command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, start_new_session=True
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.process.kill()
        self.process.communicate()

    def ask(self, message: Any) -> tuple[str, Any]:
        pickle.dump(message, self.process.stdin)
        self.process.stdin.flush()
        replies = self.process.stdout
        return pickle.load(replies) if replies.peek() else ("error", "it crashed or got stuck.")
