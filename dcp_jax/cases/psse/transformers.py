"""Transformers, from a RAW file's many units to branches per unit on the system's base."""

import math
from typing import NamedTuple

from dcp_jax.cases.psse.layouts import RawRecord

_ROUNDING = 1e-12  # a sum that is this small beside its terms is zero


class Arm(NamedTuple):
    """A branch from a winding's bus, with its tap at that end."""

    z: complex = 0j
    tap: float = 1.0
    shift: float = 0.0  # degrees

    def seen_from(self, other: "Arm") -> "Arm":
        """This arm, with the tap of an arm without impedance at its far end moved into it."""
        return Arm(self.z * other.tap**2, self.tap / other.tap, self.shift - other.shift)


def arms(x: RawRecord, base: float, kv: list[float], on: list[bool]) -> list[Arm]:
    """One branch between two windings, or three to a star point. `kv` is of each winding's bus."""
    taps = [_ratio(x, k + 1, kv[k]) if on[k] else 1.0 for k in range(len(kv))]
    if len(kv) == 2:
        return [Arm(_impedance(x, "1-2", base), taps[0], x["ANG1"]).seen_from(Arm(tap=taps[1]))]
    pairs = [_impedance(x, pair, base) for pair in ("1-2", "2-3", "3-1")]
    noise = _ROUNDING * max(math.hypot(z.real, z.imag) for z in pairs)
    star = []
    for k in range(3):
        z = (pairs[k] + pairs[k - 1] - pairs[k - 2]) / 2
        star.append(Arm(0j if math.hypot(z.real, z.imag) < noise else z, taps[k], x[f"ANG{k + 1}"]))
    # The star point has the voltage of an arm without impedance, and is merged with its bus.
    tie = next((arm for arm, live in zip(star, on, strict=True) if live and not arm.z), Arm())
    return [arm.seen_from(tie) for arm in star]


def magnetizing(x: RawRecord, base: float, kv: float) -> complex:
    """The admittance at the first bus, whose base voltage is `kv`."""
    if x["CM"] != 2:
        return complex(x["MAG1"], x["MAG2"])
    # The losses in watts and the exciting current, at the first winding's nominal voltage.
    g, size = x["MAG1"] / 1e6 / base, x["MAG2"] * _own_base(x, "1-2", base) / base
    x.require(kv > 0 or not x["NOMV1"], "NOMV1 needs the base voltage of the first bus")
    scale = kv / x["NOMV1"] if x["NOMV1"] else 1.0
    return complex(g, -math.sqrt(max(size * size - g * g, 0.0))) * scale * scale


def _ratio(x: RawRecord, k: int, kv: float) -> float:
    ratio, nominal = x[f"WINDV{k}"], x[f"NOMV{k}"]
    if math.isnan(ratio):
        ratio = kv if x["CW"] == 2 else 1.0
    if x["CW"] == 2 or (x["CW"] == 3 and nominal):
        x.require(kv > 0, f"with this CW, the bus of winding {k} needs a base voltage")
        ratio = ratio / kv if x["CW"] == 2 else ratio * nominal / kv
    x.require(1e-9 < ratio < 1e9, f"winding {k} has a ratio of {ratio:g}; is a line missing?")
    return ratio


def _impedance(x: RawRecord, pair: str, base: float) -> complex:
    r, reactance = x[f"R{pair}"], x[f"X{pair}"]
    if x["CZ"] < 2:
        return complex(r, reactance)
    own = _own_base(x, pair, base)
    if x["CZ"] == 3:  # the losses in watts, and the impedance's magnitude
        r = r / 1e6 / own
        x.require(abs(r) <= abs(reactance), f"the losses R{pair} exceed what X{pair} allows")
        reactance = math.copysign(math.sqrt(reactance * reactance - r * r), reactance)
    return complex(r, reactance) * (base / own)


def _own_base(x: RawRecord, pair: str, base: float) -> float:
    own = base if math.isnan(x[f"SBASE{pair}"]) else x[f"SBASE{pair}"]
    x.require(0 < own < math.inf, f"SBASE{pair} must be positive")
    return own
