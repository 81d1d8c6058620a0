"""PSS/E files: networks (.raw), costs (.rop), participation factors (.inl) and contingencies (.con)."""

from ccopf_dsl.files.psse.con import read_con
from ccopf_dsl.files.psse.dispatch import read_inl, read_rop
from ccopf_dsl.files.psse.raw import read_raw

__all__ = ["read_con", "read_inl", "read_raw", "read_rop"]
