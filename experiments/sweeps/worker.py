"""A local worker: a line of JSON in for each cell, and a line out. It lives on, and so keeps its compiled code."""

import gc
import json
import os
import queue
import sys
import threading
from typing import TextIO


def _listen(requests: TextIO, jobs: queue.SimpleQueue[str]) -> None:
    for line in requests:
        jobs.put(line)
    os._exit(0)  # The sweep has ended or was killed, so nobody waits for the fit that is running.


def serve() -> None:
    # The pipes are set aside, so that what a variant prints goes to standard error.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    jobs: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, jobs), daemon=True).start()
    gc.set_threshold(200_000, 50, 50)  # as the command line does
    from .fitting import run_cell

    while True:
        outcome = run_cell(json.loads(jobs.get()))
        sys.stdout.flush()
        print(json.dumps(outcome), file=replies, flush=True)


if __name__ == "__main__":
    serve()
