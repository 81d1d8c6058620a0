"""The plots, which users import as `ccopf_dsl.plots`."""
