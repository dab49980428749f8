"""A dual's Lagrangian in rational arithmetic, written from the primal model."""

from fractions import Fraction
from math import factorial, inf, isinf, isqrt

import numpy as np


def exact(values):
    return np.vectorize(lambda x: x if isinf(x) else Fraction(x), otypes=[object])(values)


def cos_sin(angle):
    """Within 1e-30, for |angle| <= 1."""
    terms = [(-1) ** (k // 2) * angle**k / factorial(k) for k in range(30)]
    return [Fraction(round(sum(terms[k::2]) * 2**110), 2**110) for k in (0, 1)]


def norm_above(p, q):
    return Fraction(isqrt(int((p * p + q * q) * 4**100)) + 1, 2**100)


def least(lower, upper, price, cost=None, unit=None):
    c0 = c1 = c2 = 0
    kinks = []
    if cost is not None:
        c0, c1, c2 = (Fraction(c[unit]) for c in (cost.c0, cost.c1, cost.c2))
        kinks = list(zip(exact(cost.knot[unit]), exact(cost.kink[unit]), strict=True))
    assert c2 or upper < inf or price <= c1 + sum(kink for _, kink in kinks)
    assert c2 or lower > -inf or price >= c1
    points = [lower, upper, (price - c1) / (2 * c2) if c2 else 0, *(knot for knot, _ in kinks)]
    return min(
        c0 + (c1 - price) * p + c2 * p * p + sum(kink * max(0, p - knot) for knot, kink in kinks)
        for p in (min(max(p, lower), upper) for p in points if not isinf(p))
    )


def multiplier(dual, name, k):
    values = getattr(dual, name)
    return 0 if values is None else Fraction(values[k])


def admittances_at(grid, bus):
    """The terms (y, i) of the current that leaves a bus, with none of them added up."""
    terms = [(grid.y_shunt[bus], bus)]
    for k, (f, t) in enumerate(zip(grid.topology.f_bus, grid.topology.t_bus, strict=True)):
        terms += [(grid.y_ff[k], f), (grid.y_ft[k], t)] * int(f == bus)
        terms += [(grid.y_tf[k], f), (grid.y_tt[k], t)] * int(t == bus)
    return terms


def lagrangian(grid, dual):
    """(constant, Q): the Lagrangian is at least constant + x^T Q x, with x = (Re V, Im V)."""
    n, topology, gen, dc = grid.n_bus, grid.topology, grid.gen, grid.dcline
    lam_p, lam_q, mu = exact(dual.lam_p), exact(dual.lam_q), exact(dual.mu_w)
    for g, bus in enumerate(topology.gen_bus):  # a rounded last slope may be an ulp too high
        if isinf(gen.pmax[g]) and not gen.cost.c2[g]:
            lam_p[bus] = min(lam_p[bus], Fraction(gen.cost.c1[g]) + sum(exact(gen.cost.kink[g])))
        if isinf(gen.pmin[g]) and not gen.cost.c2[g]:
            lam_p[bus] = max(lam_p[bus], Fraction(gen.cost.c1[g]))
    form = exact(np.zeros((2 * n, 2 * n)))

    def add(i, j, on_real, on_imaginary):  # times the parts of V_i conj(V_j)
        form[i, j] += on_real
        form[n + i, n + j] += on_real
        form[n + i, j] += on_imaginary
        form[i, n + j] -= on_imaginary

    def add_power(i, j, y, on_p, on_q):  # p + jq = conj(y) V_i conj(V_j)
        g, b = Fraction(y.real), Fraction(y.imag)
        add(i, j, on_p * g - on_q * b, on_p * b + on_q * g)

    def add_current(weight, *terms):  # |sum of y V_i|^2, for terms (y, i)
        for a, k in terms:
            for b, m in terms:
                (a_r, a_i), (b_r, b_i) = exact([[a.real, a.imag], [b.real, b.imag]])
                add(k, m, weight * (a_r * b_r + a_i * b_i), weight * (a_r * b_i - a_i * b_r))

    low, high = exact(grid.vmin), exact(grid.vmax)
    total = lam_p @ exact(grid.pd) + lam_q @ exact(grid.qd)
    for i in range(n):
        add_power(i, i, grid.y_shunt[i], lam_p[i], lam_q[i])
        add(i, i, mu[i], 0)
        charge = 0
        if weight := multiplier(dual, "rho_bus", i):
            add_current(weight, *admittances_at(grid, i))
            own = topology.gen_bus == i
            for load, *limits in ((grid.pd, gen.pmin, gen.pmax), (grid.qd, gen.qmin, gen.qmax)):
                ends = (sum(exact(x[own])) - Fraction(load[i]) for x in limits)
                charge += weight * max(x**2 for x in ends)
        total -= max(mu[i] * v**2 + (charge and charge / v**2) for v in (low[i], high[i]))
    for k, (f, t) in enumerate(zip(topology.f_bus, topology.t_bus, strict=True)):
        for i, j, own, mutual, nu in (
            (f, t, grid.y_ff[k], grid.y_ft[k], exact([dual.nu_p_fr[k], dual.nu_q_fr[k]])),
            (t, f, grid.y_tt[k], grid.y_tf[k], exact([dual.nu_p_to[k], dual.nu_q_to[k]])),
        ):
            add_power(i, i, own, lam_p[i] - nu[0], lam_q[i] - nu[1])
            add_power(i, j, mutual, lam_p[i] - nu[0], lam_q[i] - nu[1])
            total -= Fraction(grid.smax[k]) * norm_above(*nu) if any(nu) else 0
        for end, i, j, own, mutual in (
            ("fr", f, t, grid.y_ff[k], grid.y_ft[k]),
            ("to", t, f, grid.y_tt[k], grid.y_tf[k]),
        ):
            if weight := multiplier(dual, f"mu_current_{end}", k):
                add_current(weight, (own, i), (mutual, j))
                total -= weight * Fraction(grid.imax[k]) ** 2
            if weight := multiplier(dual, f"rho_{end}", k):
                add_current(weight / Fraction(grid.smax[k]) ** 2, (own, i), (mutual, j))
                add(i, i, weight / (low[i] * high[i]) ** 2, 0)
                total -= weight * (low[i] ** -2 + high[i] ** -2)
        for name, v, sign in (("mu_cut_max", high, 1), ("mu_cut_min", low, -1)):
            if weight := multiplier(dual, name, k):
                start, stop = Fraction(grid.angmin[k]), Fraction(grid.angmax[k])
                c, (cos, sin) = cos_sin((stop - start) / 2)[0], cos_sin((stop + start) / 2)
                s_f, s_t = low[f] + high[f], low[t] + high[t]
                add(f, f, weight * c * v[t] * s_t, 0)
                add(t, t, weight * c * v[f] * s_f, 0)
                add(f, t, -weight * s_f * s_t * cos, -weight * s_f * s_t * sin)
                total += sign * weight * c * v[f] * v[t] * (low[f] * low[t] - high[f] * high[t])
        limits = ((grid.angmax[k], dual.mu_angle_max[k]), (grid.angmin[k], -dual.mu_angle_min[k]))
        for angle, weight in limits:
            if weight:
                cos, sin = cos_sin(Fraction(angle))
                add(f, t, -Fraction(weight) * sin, Fraction(weight) * cos)
    for g, bus in enumerate(topology.gen_bus):
        on_p, on_q, lines = lam_p[bus], lam_q[bus], gen.capability
        if weight := multiplier(dual, "mu_capability_max", g):
            on_p, on_q = on_p + weight * Fraction(lines.high_slope[g]), on_q - weight
            total -= weight * Fraction(lines.high[g])
        if weight := multiplier(dual, "mu_capability_min", g):
            on_p, on_q = on_p - weight * Fraction(lines.low_slope[g]), on_q + weight
            total += weight * Fraction(lines.low[g])
        total += least(*exact([gen.pmin[g], gen.pmax[g]]), on_p, gen.cost, g)
        total += least(*exact([gen.qmin[g], gen.qmax[g]]), on_q)
    for k, (f, t) in enumerate(zip(topology.dc_f_bus, topology.dc_t_bus, strict=True)):
        price = lam_p[t] * (1 - Fraction(dc.loss1[k])) - lam_p[f]
        total += least(*exact([dc.pmin[k], dc.pmax[k]]), price, dc.cost, k)
        total += lam_p[t] * Fraction(dc.loss0[k])
        total += least(*exact([dc.qmin_fr[k], dc.qmax_fr[k]]), lam_q[f])
        total += least(*exact([dc.qmin_to[k], dc.qmax_to[k]]), lam_q[t])
    assert isinstance(total, Fraction)
    return total, (form + form.T) / 2


def positive_definite(matrix):
    while len(matrix):
        if matrix[0, 0] <= 0:
            return False
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:] / matrix[0, 0])
    return True


def proves(grid, dual, bound):
    """Whether what lies between `bound` and the exact objective buys a semidefinite S."""
    total, form = lagrangian(grid, dual)
    rows = np.abs(form).sum(axis=1)[: grid.n_bus].astype(float)
    share = exact(rows + rows.mean())
    raised = (total - Fraction(bound)) * share / (share @ exact(grid.vmax) ** 2)
    return raised.min() >= 0 and positive_definite(form + np.diag(np.tile(raised, 2)))
