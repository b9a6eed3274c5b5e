"""Prints, as JSON, the OTLP export in the file given, as OpenTelemetry's own classes read it."""

import json
import sys
from pathlib import Path

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest


def table(attributes):
    return {one.key: getattr(one.value, one.value.WhichOneof("value")) for one in attributes}


[resource] = ExportTraceServiceRequest.FromString(Path(sys.argv[1]).read_bytes()).resource_spans
spans = [
    {
        "name": span.name,
        "kind": span.kind,
        "trace": span.trace_id.hex(),
        "id": span.span_id.hex(),
        "parent": span.parent_span_id.hex(),
        "state": span.trace_state,
        "has_times": 10**18 < span.start_time_unix_nano < span.end_time_unix_nano,
        "status": span.status.code,
        "attributes": table(span.attributes),
    }
    for span in resource.scope_spans[0].spans
]
print(json.dumps({"resource": table(resource.resource.attributes), "spans": spans}))
