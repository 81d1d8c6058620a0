"""MATPOWER's case format: `.m` and `.mat` files, PYPOWER dictionaries and change tables."""
