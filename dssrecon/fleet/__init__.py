"""Run every case below a folder, on local cores or a Dask cluster."""
