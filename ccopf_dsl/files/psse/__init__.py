"""PSS/E files: networks (.raw), costs (.rop), participation factors (.inl) and contingencies (.con)."""

from ccopf_dsl.files.psse.con import read_con
from ccopf_dsl.files.psse.inl import read_droops, read_inl
from ccopf_dsl.files.psse.raw import read_raw
from ccopf_dsl.files.psse.rop import read_rop

__all__ = ["read_con", "read_droops", "read_inl", "read_raw", "read_rop"]
