"""Text tables, workbooks and Parquet."""
