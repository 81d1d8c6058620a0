function mpc = ring
%% ring, written by ccopf-dsl.

mpc.version = '2';

mpc.baseMVA = 100;

%	BUS_I	BUS_TYPE	PD	QD	GS	BS	BUS_AREA	VM	VA	BASE_KV	ZONE	VMAX	VMIN
mpc.bus = [
	5	3	0	0	1	0	1	1.02	0	0	1	1.1	0.9;
	2	1	50	15	0	5	1	1	0	0	1	1.1	0.9;
	3	2	40	10	0	0	1	1	0	0	1	1.1	0.9;
	4	1	5	1	0	0	1	1	0	0	1	1.1	0.9;
];

%	GEN_BUS	PG	QG	QMAX	QMIN	VG	MBASE	GEN_STATUS	PMAX	PMIN	PC1	PC2	QC1MIN	QC1MAX	QC2MIN	QC2MAX	RAMP_AGC	RAMP_10	RAMP_30	RAMP_Q	APF
mpc.gen = [
	5	80	0	80	-80	1.02	100	1	200	0	0	0	0	0	0	0	2	20	60	0	0;
	3	10	0	5	-5	1	100	1	12	0	0	0	0	0	0	0	0	0	0	0	0;
];

%	F_BUS	T_BUS	BR_R	BR_X	BR_B	RATE_A	RATE_B	RATE_C	TAP	SHIFT	BR_STATUS	ANGMIN	ANGMAX
mpc.branch = [
	5	2	0.01	0.08	0	70	0	0	0	0	1	-360	360;
	5	3	0.01	0.1	0	60	0	0	0.99	0	1	-360	360;
	2	3	0.02	0.1	0	40	0	0	0	0	1	-360	360;
	3	4	0.02	0.05	0	0	0	0	0	0	1	-360	360;
	2	4	0.02	0.06	0	0	0	0	0	0	0	-360	360;
];

%	MODEL	STARTUP	SHUTDOWN	NCOST	COST...
mpc.gencost = [
	2	0	0	3	0.01	20	0;
	2	0	0	3	4.166666666666667	-30	180;
];

%% What MATPOWER's tables cannot hold. ccopf-dsl reads it, and MATPOWER ignores it.
mpc.ccopf.rows = [
	4	5	2	0;
];
mpc.ccopf.labels.bus.id = {
	'source';
	2;
	3;
	4;
};
mpc.ccopf.labels.branch.id = {
	'a';
	'b';
	'c';
	'spur';
	'tie';
};
mpc.ccopf.labels.branch.circuit = {
	'X';
	'';
	'';
	'';
	'';
};
mpc.ccopf.labels.gen.id = {
	1;
	'pv';
};
mpc.ccopf.labels.gen.unit = {
	'';
	'A';
};
mpc.ccopf.exact.bus.p_embedded = [
	2	0	10;
];
mpc.ccopf.exact.bus.g_shunt = [
	1	1	0;
];
mpc.ccopf.exact.bus.shunt_range = {
	2	[]	{'range' [0 20]};
};
mpc.ccopf.exact.bus.shunt_step = {
	2	[]	5;
};
mpc.ccopf.exact.bus.emergency_vm_min = {
	2	[]	0.88;
};
mpc.ccopf.exact.branch.tap_range = {
	2	[]	{'range' [0.95 1.05]};
};
mpc.ccopf.exact.branch.tap_step = {
	2	[]	0.01;
};
mpc.ccopf.exact.branch.emergency_rating = {
	3	[]	45;
};
mpc.ccopf.exact.branch.g_from = [
	1	0	0.01;
];
mpc.ccopf.exact.gen.cost = {
	2	{'Thermal' [4.166666666666667 -30 180]}	{'PVBattery' [4.166666666666667 30 180]};
};
mpc.ccopf.exact.gen.regulated_bus = {
	2	[]	4;
};
