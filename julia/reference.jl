"""
Reference solves with PowerModels. dcp_jax/solvers/powermodels.py writes the request and reads the
answer, both JSON; components are numbered from 1 and duals keep JuMP's signs.

PowerModels supplies the variables, the network equations and the cones. Limits and costs are
added here, because its `build_opf` takes no infinite limit, keeps no handle on conic thermal
limits, and tightens the relaxations with cuts of its own choice.
"""
module DcpReference

import JSON
import JuMP
import PowerModels as PM

const FORMULATIONS = Dict(
    "ac" => PM.ACPPowerModel,
    "soc" => PM.SOCWRConicPowerModel,
    "sdp" => PM.SparseSDPWRMPowerModel,
    "sdp+" => PM.SparseSDPWRMPowerModel,
)

ispolar(pm) = pm isa PM.ACPPowerModel
numbers(pm, kind) = 1:length(PM.ids(pm, kind))
magnitude(pm, i) = PM.var(pm, ispolar(pm) ? :vm : :w, i)
from_arc(l, line) = (l, line["f_bus"], line["t_bus"])
to_arc(l, line) = (l, line["t_bus"], line["f_bus"])

# An infinite limit arrives as `nothing`.
function limit!(x, lower, upper)
    isnothing(lower) || JuMP.set_lower_bound(x, lower)
    isnothing(upper) || JuMP.set_upper_bound(x, upper)
    return x
end

function cost!(pm, p, cost)
    total = cost["c1"] * p
    if cost["c2"] > 0 && ispolar(pm)
        total += cost["c2"] * p^2
    elseif cost["c2"] > 0  # Mosek takes no quadratic objective beside cones
        square = JuMP.@variable(pm.model)
        JuMP.@constraint(pm.model, [0.5, square, p] in JuMP.RotatedSecondOrderCone())
        total += cost["c2"] * square
    end
    for (knot, kink) in zip(cost["knot"], cost["kink"])
        hinge = JuMP.@variable(pm.model, lower_bound = 0.0)
        JuMP.@constraint(pm.model, hinge >= p - knot)
        total += kink * hinge
    end
    return total
end

function thermal_limit!(pm, arc, rate)
    isnothing(rate) && return nothing
    p, q = PM.var(pm, :p, arc), PM.var(pm, :q, arc)
    ispolar(pm) && return JuMP.@constraint(pm.model, p^2 + q^2 <= rate^2)
    return JuMP.@constraint(pm.model, [rate, p, q] in JuMP.SecondOrderCone())
end

# `side` is 1 for a lower limit and -1 for an upper one, so both duals are non-negative.
function angle_limit!(pm, branch, angle, side)
    isnothing(angle) && return nothing
    f, t = branch["f_bus"], branch["t_bus"]
    excess = if ispolar(pm)
        PM.var(pm, :va, f) - PM.var(pm, :va, t) - angle
    else
        cos(angle) * PM.var(pm, :wi, (f, t)) - sin(angle) * PM.var(pm, :wr, (f, t))
    end
    return JuMP.@constraint(pm.model, side * excess >= 0)
end

# A limit that is linear in the squared magnitudes at a branch's ends and in V_f conj(V_t).
function inequality!(pm, row)
    f, t = row["f_bus"], row["t_bus"]
    w_f, w_t, wr, wi = if ispolar(pm)
        v_f, v_t = magnitude(pm, f), magnitude(pm, t)
        across = PM.var(pm, :va, f) - PM.var(pm, :va, t)
        (v_f^2, v_t^2, v_f * v_t * cos(across), v_f * v_t * sin(across))
    else
        (magnitude(pm, f), magnitude(pm, t), PM.var(pm, :wr, (f, t)), PM.var(pm, :wi, (f, t)))
    end
    left = row["at_from"] * w_f + row["at_to"] * w_t + row["real"] * wr + row["imag"] * wi
    return JuMP.@constraint(pm.model, left <= row["limit"])
end

function capability!(pm, curve)
    q = PM.var(pm, :qg, curve["gen"]) - curve["slope"] * PM.var(pm, :pg, curve["gen"])
    low, high = curve["low"], curve["high"]
    if low == high
        JuMP.@constraint(pm.model, q == low)
    else
        isnothing(low) || JuMP.@constraint(pm.model, q >= low)
        isnothing(high) || JuMP.@constraint(pm.model, q <= high)
    end
    return nothing
end

function build(pm)
    PM.variable_bus_voltage(pm; bounded = false)
    PM.variable_gen_power(pm; bounded = false)
    PM.variable_branch_power(pm; bounded = false)
    PM.variable_dcline_power(pm; bounded = false)
    PM.constraint_model_voltage(pm)
    for i in PM.ids(pm, :ref_buses)
        PM.constraint_theta_ref(pm, i)
    end
    power = ispolar(pm) ? 1 : 2
    for (i, bus) in PM.ref(pm, :bus)
        limit!(magnitude(pm, i), bus["vmin"]^power, bus["vmax"]^power)
        PM.constraint_power_balance(pm, i)
    end
    pm.ext[:limits] = map(numbers(pm, :branch)) do l
        branch = PM.ref(pm, :branch, l)
        PM.constraint_ohms_yt_from(pm, l)
        PM.constraint_ohms_yt_to(pm, l)
        return Any[
            thermal_limit!(pm, from_arc(l, branch), branch["smax"]),
            thermal_limit!(pm, to_arc(l, branch), branch["smax"]),
            angle_limit!(pm, branch, branch["angle_lower"], 1),
            angle_limit!(pm, branch, branch["angle_upper"], -1),
        ]
    end
    pm.ext[:inequalities] = Any[
        inequality!(pm, PM.ref(pm, :inequality, k)) for k in numbers(pm, :inequality)
    ]
    for k in numbers(pm, :capability)
        capability!(pm, PM.ref(pm, :capability, k))
    end
    costs = Any[]
    for (g, gen) in PM.ref(pm, :gen)
        limit!(PM.var(pm, :qg, g), gen["qmin"], gen["qmax"])
        p = limit!(PM.var(pm, :pg, g), gen["pmin"], gen["pmax"])
        push!(costs, cost!(pm, p, gen["convex_cost"]))
    end
    for (l, line) in PM.ref(pm, :dcline)
        PM.constraint_dcline_power_losses(pm, l)
        limit!(PM.var(pm, :q_dc, from_arc(l, line)), line["qminf"], line["qmaxf"])
        limit!(PM.var(pm, :q_dc, to_arc(l, line)), line["qmint"], line["qmaxt"])
        p = limit!(PM.var(pm, :p_dc, from_arc(l, line)), line["pminf"], line["pmaxf"])
        push!(costs, cost!(pm, p, line["convex_cost"]))
    end
    JuMP.@objective(pm.model, Min, sum(cost for cost in costs))
    return nothing
end

# JSON has no NaN.
plain(x::Real) = isfinite(x) ? x : nothing
plain(x::AbstractVector) = Any[plain(entry) for entry in x]
value_of(x) = plain(JuMP.value(x))
dual_of(constraint) = isnothing(constraint) ? nothing : plain(JuMP.dual(constraint))

function primal(pm)
    buses, gens = numbers(pm, :bus), numbers(pm, :gen)
    function on_dc(name, arc)
        arcs = [arc(l, PM.ref(pm, :dcline, l)) for l in numbers(pm, :dcline)]
        return [value_of(PM.var(pm, name, a)) for a in arcs]
    end
    return Dict(
        "objective" => plain(JuMP.objective_value(pm.model)),
        "magnitude" => [value_of(magnitude(pm, i)) for i in buses],
        "va" => ispolar(pm) ? [value_of(PM.var(pm, :va, i)) for i in buses] : nothing,
        "pg" => [value_of(PM.var(pm, :pg, g)) for g in gens],
        "qg" => [value_of(PM.var(pm, :qg, g)) for g in gens],
        "p_dc" => on_dc(:p_dc, from_arc),
        "q_dc_fr" => on_dc(:q_dc, from_arc),
        "q_dc_to" => on_dc(:q_dc, to_arc),
    )
end

function duals(pm)
    buses = numbers(pm, :bus)
    balance(name) = [dual_of(PM.sol(pm, PM.nw_id_default, :bus, i)[name]) for i in buses]
    limits(k) = [dual_of(constraints[k]) for constraints in pm.ext[:limits]]
    return Dict(
        "balance_p" => balance(:lam_kcl_r),
        "balance_q" => balance(:lam_kcl_i),
        "magnitude_lower" => [dual_of(JuMP.LowerBoundRef(magnitude(pm, i))) for i in buses],
        "magnitude_upper" => [dual_of(JuMP.UpperBoundRef(magnitude(pm, i))) for i in buses],
        "thermal_fr" => limits(1),
        "thermal_to" => limits(2),
        "angle_lower" => limits(3),
        "angle_upper" => limits(4),
        "inequality" => Any[dual_of(constraint) for constraint in pm.ext[:inequalities]],
    )
end

# clarabel.jl adds a method to each. The accuracy is the two objectives and the two residuals, by
# which a solve that stalled is judged.
optimize!(model, optimizer) = JuMP.optimize!(model)
accuracy(optimizer) = nothing

function solve(text::AbstractString, optimizer)
    request = JSON.parse(text; dicttype = Dict{String,Any})
    PM.silence()
    setting = Dict{String,Any}("output" => Dict{String,Any}("duals" => true))
    formulation = FORMULATIONS[request["model"]]
    pm = PM.instantiate_model(request["data"], formulation, build; setting = setting)
    JuMP.set_optimizer(pm.model, optimizer)
    JuMP.set_silent(pm.model)
    for (name, value) in request["options"]
        JuMP.set_attribute(pm.model, name, value)
    end
    solver = JuMP.unsafe_backend(pm.model)
    optimize!(pm.model, solver)
    answer = Dict(
        "termination" => string(JuMP.termination_status(pm.model)),
        "seconds" => JuMP.solve_time(pm.model),
        "accuracy" => accuracy(solver),
        "primal" => JuMP.has_values(pm.model) ? primal(pm) : nothing,
        "dual" => JuMP.has_duals(pm.model) ? duals(pm) : nothing,
    )
    return JSON.json(answer)
end

end
