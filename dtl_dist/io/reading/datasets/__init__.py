"""Binary tables and arrays: NetCDF, Zarr, Parquet and .npy."""
