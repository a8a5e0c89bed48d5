"""`hemo estimate FOLDER`: every recording below a folder, on local processes or a Dask cluster."""
