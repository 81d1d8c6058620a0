"""MATLAB's files as data: the arithmetic subset of `.m` programs, and `.mat` containers.

A value is a 2-D array (of objects, for a cell array), text, or a dictionary for a struct.
"""
