"""Batches of files: their outputs, the ledger of what is done, the report, and shards."""
