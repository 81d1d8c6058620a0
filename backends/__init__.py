"""The backends that ship with ccopf-dsl. Each is found through the `ccopf_dsl.backends` entry points."""
