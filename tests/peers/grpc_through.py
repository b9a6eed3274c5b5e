"""A gRPC server on the port given, and a client that calls it through the gateway at the address given."""

import queue
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc

port, gateway, claim = sys.argv[1:]


def greet(message, call):
    call.set_trailing_metadata([("x-seen", dict(call.invocation_metadata()).get("x-shop", ""))])
    return message


handlers = {
    "Greet": grpc.unary_unary_rpc_method_handler(greet),
    "Left": grpc.unary_unary_rpc_method_handler(lambda _, call: str(call.time_remaining()).encode()),
    "Fail": grpc.unary_unary_rpc_method_handler(lambda _, call: call.abort(grpc.StatusCode.NOT_FOUND, "no tea")),
    "Split": grpc.unary_stream_rpc_method_handler(lambda message, _: iter(message.split())),
    "Join": grpc.stream_unary_rpc_method_handler(lambda messages, _: b"+".join(messages)),
    "Shout": grpc.stream_stream_rpc_method_handler(lambda messages, _: (one.upper() for one in messages)),
}
server = grpc.server(ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("shop.Till", handlers)])
server.add_insecure_port(f"127.0.0.1:{port}")
server.start()
channel = grpc.insecure_channel(gateway, [("grpc.enable_http_proxy", 0)])


def failure(method):
    error = channel.unary_unary(method).future(b"", 20).exception()
    return error.code().name, error.details()


def unary():
    large = b"x" * 3_000_000
    call = channel.unary_unary("/shop.Till/Greet").future(large, 20, [("x-shop", "north")])
    assert call.result() == large
    assert dict(call.trailing_metadata())["x-seen"] == "north"


def deadline():
    assert 0 < float(channel.unary_unary("/shop.Till/Left")(b"", 20)) <= 21


def status():
    assert failure("/shop.Till/Fail") == ("NOT_FOUND", "no tea")


def refusal():
    assert failure("/other.Service/Get") == ("UNIMPLEMENTED", "no merger takes this method and path")


def server_stream():
    assert list(channel.unary_stream("/shop.Till/Split")(b"a b c", 20)) == [b"a", b"b", b"c"]


def client_stream():
    assert channel.stream_unary("/shop.Till/Join")(iter([b"a", b"b"]), 20) == b"a+b"


def both_ways():
    said = queue.SimpleQueue()
    heard = channel.stream_stream("/shop.Till/Shout")(iter(said.get, None), 20)
    for word in (b"one", b"two"):
        said.put(word)
        assert next(heard) == word.upper()
    said.put(None)
    assert list(heard) == []


try:
    globals()[claim]()
finally:
    server.stop(0).wait()
