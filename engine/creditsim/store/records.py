"""The row that the store keeps for each unit."""

import pyarrow as pa

DONE = "done"
FAILED = "failed"
PROCESSOR = b"processor"
"""This key in the metadata of a worker's records names the kind of processor that computed them."""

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
        ("metrics", pa.list_(pa.struct([("metric", pa.string()), ("value", pa.float64())]))),
        ("handover", pa.string()),
    ]
)


def handovers_in(records: pa.Table | pa.RecordBatch) -> dict[str, str]:
    """Give each unit's handover: the JSON that it passes to the units that need it."""
    given = records.select(["unit", "handover"]).drop_null()
    return dict(zip(given["unit"].to_pylist(), given["handover"].to_pylist(), strict=True))


def record_schema(outputs: pa.Schema) -> pa.Schema:
    """Give the engine's columns, followed by the task's outputs."""
    return pa.schema([*RECORD, *outputs])
