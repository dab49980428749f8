"""One instance's result in a few lines, for an engineer."""

import numpy as np

from dcp_jax.dispatch.result import DispatchResult
from dcp_jax.grid.model import Array, Grid

_LISTED = 3  # limits of each kind


def describe(grid: Grid, result: DispatchResult) -> str:
    """The cost, the proven gap, the range of the prices, and the limits that bind."""
    if result.status != "solved":
        bound = f" No dispatch costs less than {result.bound:,.2f} $/h." * (
            result.status == "failed"
        )
        return f"{grid.name}: {result.status}: {result.reason}.{bound}"
    base, at_buses, at = grid.base_mva, grid.labels("bus"), grid.topology
    low, high = (
        f"{result.price[k]:,.2f} at {at_buses[k]}"
        for k in (result.price.argmin(), result.price.argmax())
    )
    losses, shed = result.losses.sum(), base * result.shed
    lines = [
        f"{grid.name}: solved at a cost of {result.cost:,.2f} $/h.",
        f"Proven gap: {result.gap_percent:.4f}%. None costs less than {result.bound:,.2f} $/h.",
        f"Generation: {base * result.pg.sum():,.1f} MW. Losses: {base * losses:,.1f} MW.",
        f"Prices in $/MWh: from {low} to {high}.",
    ]
    branches = [
        f"{label} ({at_buses[f]} to {at_buses[t].removeprefix('bus ')})"
        for label, f, t in zip(grid.labels("branch"), at.f_bus, at.t_bus, strict=True)
    ]
    if result.shed.any():
        lines.append(f"Load shed: {shed.sum():,.1f} MW.{_largest(at_buses, shed, 'MW')}")
    for kind, names, prices, unit, sides in (
        ("ratings", branches, result.congestion_price, "$/MVAh", None),
        ("voltage limits", at_buses, result.voltage_price, "$/h per unit", ("vmin", "vmax")),
        (
            "angle limits",
            branches,
            np.radians(result.angle_price),
            "$/h per degree",
            ("angmin", "angmax"),
        ),
        (
            "limits of DC lines",
            grid.labels("DC line"),
            result.dc_price,
            "$/MWh",
            ("pmin", "pmax"),
        ),
    ):
        if count := np.count_nonzero(prices):
            if sides is not None:
                names = [
                    f"{name} at {sides[bool(x > 0)]}" for name, x in zip(names, prices, strict=True)
                ]
            lines.append(f"Binding {kind}: {count}.{_largest(names, abs(prices), unit)}")
    active, reactive = (np.count_nonzero(x) for x in (result.pg_price, result.qg_price))
    lines.append(f"Generators at a limit: {active} of {grid.n_gen} in MW, and {reactive} in MVAr.")
    return "\n".join(lines)


def _largest(names: list[str], values: Array, unit: str) -> str:
    order = np.argsort(-values, kind="stable")[: min(_LISTED, np.count_nonzero(values))]
    return "".join(f"\n  {names[k]}: {values[k]:,.2f} {unit}" for k in order)
