"""The run folder: Parquet files and a manifest, each published whole or not at all."""
