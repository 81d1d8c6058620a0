"""A network with one of everything that a .raw file holds in another way."""

from ccopf_dsl import Branch, Bus, DCLine, Generator, Load, Network, Thermal

HOMES = Load("homes", p=20, q=5, p_impedance=10, q_impedance=4)
MIXED = Network(
    name="it's\nmixed",
    buses=[
        Bus(0, reference=True, base_kv=220, name="O'Hare / north, 220 kV"),
        Bus("plant", base_kv=220, emergency_vm_min=0.85, area=7),
        Bus(7, base_kv=110, loads=[HOMES, Load("roofs", p=-4, embedded=True)]),
        Bus(10**7, base_kv=110, p_load=60, q_load=20, b_shunt=5, shunt_range=(-10, 20), shunt_step=(10, 5, 15)),
        Bus("é", base_kv=20, p_load=5, g_shunt=1, b_shunt=1.5, shunt_range=(0, 4)),
        Bus("off", base_kv=20, p_load=9, in_service=False),
    ],
    branches=[
        Branch("tx", "plant", 7, r=0.002, x=0.1, b=-0.02, g_to=0.003, tap=1.02, tap_range=(0.9, 1.1), tap_step=0.02),
        Branch("twin", 0, "plant", r=0.01, x=0.05, b=0.1, parallel=2, rating=300, rating_c=400),
        Branch("shifter", 0, 10**7, x=0.15, shift=-3, b_from=-0.01, shift_range=(-9, 9), shift_step=3),
        Branch(1, 7, 10**7, r=0.02, x=0.1, g_from=0.001, b_to=0.02, circuit="A"),
        Branch(2, 10**7, 7, r=0.02, x=0.2, circuit="a", angle_max=30),
        Branch(3, 7, "é", r=0.05, transformer=True),
        Branch(4, "é", "off", x=0.1),
    ],
    generators=[
        Generator("grid", 0, vm=1.03, cost=Thermal(0, 20)),
        Generator("first", "plant", p=20, p_max=50, vm=0.9, regulated_bus=7),
        Generator("second", "plant", p=10, p_max=50, vm=1.01, regulated_bus=7),
        Generator("farm", "é", p=8, q=-2, p_max=9, q_min=-3, q_max=3, holds_voltage=False),
        Generator("idle", "off", p=5, p_max=9),
    ],
    dc_lines=[DCLine("link", 0, 10**7, p=15, loss0=1, loss1=0.02, q_to_min=-50, q_to_max=50, vm_to=1.02)],
)
