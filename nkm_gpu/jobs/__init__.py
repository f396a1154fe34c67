"""Configs, file-to-file runs, checkpoints, and batches on Dask."""
