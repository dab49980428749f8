function mpc = six_bus
% A made-up grid for the tutorial: a meshed core, a ring through bus 5, and a spur to bus 6.
mpc.version = '2';
mpc.baseMVA = 100;

%  bus type  Pd  Qd  Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
    1   3     0   0  0  0  1    1  0  138    1    1.06 0.94;
    2   2    20   6  0  0  1    1  0  138    1    1.06 0.94;
    3   1    70  20  0  0  1    1  0  138    1    1.06 0.94;
    4   2    55  15  0  0  1    1  0  138    1    1.06 0.94;
    5   1    45  12  0  0  1    1  0  138    1    1.06 0.94;
    6   1    15   4  0  0  1    1  0  138    1    1.06 0.94;
];

%  bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
    1   0  0  90  -40  1  100   1      220  0;
    2   0  0  80  -40  1  100   1      170  0;
    4   0  0  60  -30  1  100   1       90  0;
];

% from to r     x     b     rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
    1  2  0.015 0.060 0.030 110   0     0     0     0     1      -30    30;
    1  3  0.020 0.085 0.040 110   0     0     0     0     1      -30    30;
    2  3  0.025 0.110 0.025 110   0     0     0     0     1      -30    30;
    2  4  0.020 0.095 0.030  80   0     0     0     0     1      -30    30;
    3  5  0.015 0.070 0.020  85   0     0     0     0     1      -30    30;
    4  5  0.030 0.120 0.020  45   0     0     0     0     1      -30    30;
    5  6  0.020 0.080 0.010  30   0     0     0     0     1      -30    30;
];

% model startup shutdown n c2    c1  c0
mpc.gencost = [
    2   0       0        3 0.020 18  100;
    2   0       0        3 0.035 26   80;
    2   0       0        3 0.080 45   40;
];
