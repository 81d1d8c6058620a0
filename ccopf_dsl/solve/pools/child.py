"""What a worker process runs: it answers each message with another, until its parent ends."""

import os
import pickle
import threading
from queue import SimpleQueue
from typing import IO, Any

READY = b"ccopf worker ready\n"


def send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(8))
    pipe.write(message)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes:
    head = pipe.read(8)
    message = pipe.read(int.from_bytes(head))
    if len(head) < 8 or len(message) < int.from_bytes(head):
        raise EOFError
    return message


def serve(shared: Any, requests: IO[bytes], answers: IO[bytes]) -> None:
    """Each answer is (True, the task's value) or (False, why there is none)."""
    inbox: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        # A parent that is killed cannot close its pool, but its pipe closes, even in the middle of a task.
        try:
            while True:
                inbox.put(receive(requests))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    answers.write(READY)
    answers.flush()
    while True:
        request = inbox.get()
        try:
            task, arguments = pickle.loads(request)
            answer = pickle.dumps((True, task(shared, *arguments)), pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            answer = pickle.dumps((False, repr(error)))
        send(answers, answer)


def main() -> None:
    """The entry point of a new interpreter. Its first message is the value that all tasks share."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a rule or a solver prints must not get among the answers.
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    serve(pickle.loads(receive(requests)), requests, answers)
