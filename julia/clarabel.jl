"""
What reference.jl needs of Clarabel.jl beyond JuMP's interface: its accuracy, and a time limit.

Clarabel.jl compares its limit with a timer that stands still until the solve ends, and it has no
callback. So its linear system is wrapped in one that reads the CPU clock at each iteration.
"""
module DcpClarabel

import Clarabel
import JuMP
import JuMP: MOI
import ..DcpReference

cpu_seconds() = ccall(:clock, Clong, ()) / (Sys.iswindows() ? 1e3 : 1e6)

struct Timed <: Clarabel.AbstractKKTSystem{Float64}
    system::Clarabel.DefaultKKTSystem{Float64}
    settings::Clarabel.Settings{Float64}
    deadline::Float64
end

function Clarabel.kkt_solve!(timed::Timed, arguments...)
    cpu_seconds() > timed.deadline && (timed.settings.time_limit = -Inf)
    return Clarabel.kkt_solve!(timed.system, arguments...)
end

Clarabel.kkt_update!(timed::Timed, arguments...) = Clarabel.kkt_update!(timed.system, arguments...)

function Clarabel.kkt_solve_initial_point!(timed::Timed, arguments...)
    return Clarabel.kkt_solve_initial_point!(timed.system, arguments...)
end

# Clarabel builds its solver when the model has passed through all of JuMP's layers.
attach!(::Clarabel.Optimizer) = nothing
attach!(layer::MOI.Bridges.AbstractBridgeOptimizer) = attach!(layer.model)
function attach!(layer::MOI.Utilities.CachingOptimizer)
    MOI.Utilities.attach_optimizer(layer)
    return attach!(layer.optimizer)
end

function DcpReference.optimize!(model, optimizer::Clarabel.Optimizer)
    limit = JuMP.time_limit_sec(model)
    if isfinite(limit)
        attach!(JuMP.backend(model))
        solver = optimizer.solver
        solver.settings.time_limit = Inf  # it would apply to the wall time of the set-up
        solver.kktsystem = Timed(solver.kktsystem, solver.settings, cpu_seconds() + limit)
    end
    return JuMP.optimize!(model)
end

function DcpReference.accuracy(optimizer::Clarabel.Optimizer)
    found = optimizer.solver_solution
    return DcpReference.plain([found.obj_val, found.obj_val_dual, found.r_prim, found.r_dual])
end

end
