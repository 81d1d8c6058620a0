"""The paper's thermal network."""

from ccopf_dsl import Thermal, cases


def thermal():
    network = cases.ieee14()
    for generator, price in enumerate([20, 20, 40, 40, 40], 1):
        network = network.with_generators(generator, cost=Thermal(beta=price))
    return network
