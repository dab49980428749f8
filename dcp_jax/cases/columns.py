"""The columns of MATPOWER's tables, in order, under the names that its manual uses."""


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


BUS = _names(
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
)
GEN = _names(
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN"
)
BRANCH = _names(
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX"
)
DCLINE = _names(
    "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1 "
    "MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT"
)
# What pandapower adds to a branch, per unit: iron losses, and how its to end differs.
BRANCH_EXTRAS = _names("branch_r_asym branch_x_asym branch_g branch_g_asym branch_b_asym")
COST = _names("MODEL STARTUP SHUTDOWN NCOST COST")
PW_LINEAR, POLYNOMIAL = 1, 2
ISOLATED = 4


def _numbered(columns: tuple[str, ...], order: tuple[str, ...] = ()) -> dict[str, int]:
    return {name: columns.index(name) + 1 for name in order or columns}


# What MATPOWER's functions return. Two of them do not follow the order of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": {"PQ": 1, "PV": 2, "REF": 3, "NONE": ISOLATED} | _numbered(BUS),
    "idx_gen": _numbered(GEN, GEN[:10] + GEN[21:] + GEN[10:21]),
    "idx_brch": _numbered(BRANCH, BRANCH[:11] + BRANCH[13:19] + BRANCH[11:13] + BRANCH[19:]),
    "idx_cost": {"PW_LINEAR": PW_LINEAR, "POLYNOMIAL": POLYNOMIAL} | _numbered(COST),
    "idx_dcline": _numbered(DCLINE),
}
