"""Outage lists with one element to a row: CSV files, workbooks and MATPOWER change tables."""
