function mpc = feeder
%% feeder, written by ccopf-dsl.

mpc.version = '2';

mpc.baseMVA = 10;

%	BUS_I	BUS_TYPE	PD	QD	GS	BS	BUS_AREA	VM	VA	BASE_KV	ZONE	VMAX	VMIN
mpc.bus = [
	1	3	3	0	0	0	1	1	0	0	1	1.1	0.9;
	2	1	2	0.5	0.1	0	1	1	0	0	1	1.1	0.9;
	3	1	1	0	0	0	1	1	0	0	1	1.1	0.9;
	4	1	1	0.4	0	0	1	1	0	0	1	1.1	0.9;
	5	2	0.5	0	0	0	1	1	0	0	1	1.1	0.9;
];

%	GEN_BUS	PG	QG	QMAX	QMIN	VG	MBASE	GEN_STATUS	PMAX	PMIN	PC1	PC2	QC1MIN	QC1MAX	QC2MIN	QC2MAX	RAMP_AGC	RAMP_10	RAMP_30	RAMP_Q	APF
mpc.gen = [
	1	0	0	Inf	-Inf	1	10	1	20	0	0	0	0	0	0	0	0	0	0	0	0;
	1	-1	0	0	0	1	10	1	0	-1	0	0	0	0	0	0	0	0	0	0	0;
	4	1	0	0	0	1	10	1	1	0	0	0	0	0	0	0	0	0	0	0	0;
	5	1	0	2	-2	1	10	1	4	0	0	0	0	0	0	0	0	0	0	0	0;
];

%	F_BUS	T_BUS	BR_R	BR_X	BR_B	RATE_A	RATE_B	RATE_C	TAP	SHIFT	BR_STATUS	ANGMIN	ANGMAX
mpc.branch = [
	1	2	0.01	0.04	0	0	0	0	0	0	1	-360	360;
	2	3	0.01	0.04	0	0	0	0	0	0	1	-360	360;
	3	4	0.02	0.05	0	0	0	0	0	0	1	-360	360;
	4	5	0.02	0.05	0	0	0	0	0	0	1	-360	360;
	3	5	0.02	0.06	0	0	0	0	0	0	1	-360	360;
];

%	MODEL	STARTUP	SHUTDOWN	NCOST	COST...
mpc.gencost = [
	2	0	0	3	0	30	0;
	2	0	0	3	0	90	0;
	2	0	0	3	1	-2	3;
	2	0	0	3	0	40	0;
];

%% What MATPOWER's tables cannot hold. ccopf-dsl reads it, and MATPOWER ignores it.
mpc.ccopf.rows = [
	5	5	4	0;
];
mpc.ccopf.exact.bus.g_shunt = [
	2	0.1	0;
];
mpc.ccopf.exact.branch.g_from = [
	2	0	0.01;
];
mpc.ccopf.exact.gen.cost = {
	3	{'Thermal' [1 -2 3]}	{'PVBattery' [1 2 3]};
};
mpc.ccopf.labels.branch.circuit = {
	'';
	'X';
	'';
	'';
	'';
};
mpc.ccopf.labels.gen.unit = {
	'';
	'';
	'A';
	'';
};
