"""The row that the store keeps for each unit."""

import pyarrow as pa

DONE = "done"
FAILED = "failed"

METRIC = pa.struct([("metric", pa.string()), ("value", pa.float64())])

RECORD = pa.schema(
    [
        ("unit", pa.string()),
        ("status", pa.string()),
        ("seconds", pa.float64()),
        ("host", pa.string()),
        ("finished_at", pa.timestamp("us", tz="UTC")),
        ("error", pa.string()),
        ("traceback", pa.string()),
        ("warnings", pa.list_(pa.string())),
        ("metrics", pa.list_(METRIC)),
    ]
)


def record_schema(outputs: pa.Schema) -> pa.Schema:
    """The engine's columns, then the task's."""
    return pa.schema([*RECORD, *outputs])
