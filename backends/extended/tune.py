import types

T = types.SimpleNamespace(
    nf=0,
    ns=0,
    dw=1e-10,
    dc=1e-9,
    gmax=10.0,
    rmax=100.0,
    mu0=1.0,
    push=0.1,
    acc=1e-6,
    log=0,
    wmu=1e-3,
    wpush=1e-3,
    smin=1e-3,
    tau=0.99,
    corr=1,
)
