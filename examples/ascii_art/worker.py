"""A worker in Python, which greets in place of drawing. It needs pyzmq."""

import sys

import zmq

socket: zmq.Socket[bytes] = zmq.Context().socket(zmq.REP)
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555")
while True:
    job = socket.recv_json()
    assert isinstance(job, dict)
    body = f"Python got {job['method']} {job['path']} with {job['query']}\n"
    socket.send_json({"status": 200, "headers": {"content-type": "text/plain"}, "body": body})
