"""A script that makes the calls of Gmsh that `drawing.py` sends it."""

import faulthandler
import os
import pickle
import sys
from operator import attrgetter
from typing import Any


def send(*message: Any) -> Any:
    pickle.dump(message, pipe)
    pipe.flush()
    return pickle.load(sys.stdin.buffer)


if __name__ == "__main__":
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # OpenCASCADE prints.
    name, arguments, seconds = pickle.load(sys.stdin.buffer)
    while True:
        faulthandler.dump_traceback_later(seconds, exit=True)
        if name.endswith("setSizeCallback"):
            arguments = [lambda _, __, x, y, z, own: min(own, send("size", (x, y, z)))]
        try:
            name, arguments, seconds = send(
                "done", attrgetter(name)(__import__("gmsh"))(*arguments)
            )
        except Exception as error:
            send("error", str(error))
