// The library's entry points. The Python callers check every shape before they call.
#include "factor.h"
#include "hermitian.h"
#include "proxy.h"
#include "spectrum.h"
#include "triangular.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;
using namespace dcp;

namespace {

// A call's buffers by position.
struct Call {
  ffi::RemainingArgs args;
  ffi::RemainingRets results;

  static Matrix view(const ffi::AnyBuffer& x) {
    return {static_cast<double*>(x.untyped_data()), x.dimensions()[0], x.dimensions()[1]};
  }
  Matrix in(size_t k) const { return view(*args.get<ffi::AnyBuffer>(k)); }
  Matrix out(size_t k) const { return view(**results.get<ffi::AnyBuffer>(k)); }
  const int32_t* table(size_t k) const {
    return static_cast<const int32_t*>(args.get<ffi::AnyBuffer>(k)->untyped_data());
  }
  Problem problem() const { return {Slots(table(0)), {in(1), in(2), in(3)}, in(4), in(5), in(6)}; }
};

Slots slots_of(Matrix table) { return Slots(reinterpret_cast<const int32_t*>(table.data)); }

void run_factorize(const Call& c) { factorize(c.problem(), c.out(0)); }

void run_pull_back(const Call& c) {
  pull_back(c.problem(), c.in(7), {c.out(0), c.out(1), c.out(2)}, c.out(3));
}

void run_least_eigenvalue(const Call& c) {
  least_eigenvalue(Slots(c.table(0)), {c.in(1), c.in(2), c.in(3)}, c.in(4), c.out(0),
                   {c.out(1), c.out(2), c.out(3)});
}

void run_half_solve(const Call& c) {
  const Matrix x = c.in(0), values = c.in(3), result = c.out(0);
  if (result.data != x.data) std::copy_n(x.data, x.rows * x.columns, result.data);
  add_multiples(values.rows, c.table(1), c.table(2), values.data, result);
}

template <void (*kernel)(const Call&)>
ffi::Error guarded(ffi::RemainingArgs args, ffi::RemainingRets results) {
  try {
    kernel({args, results});
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "no memory for a tile's factor");
  }
  return ffi::Error::Success();
}

}  // namespace

#define HANDLER(name)                                            \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(dcp_##name, guarded<run_##name>, \
                                ffi::Ffi::Bind().RemainingArgs().RemainingRets())

#pragma GCC visibility push(default)
HANDLER(factorize);
HANDLER(pull_back);
HANDLER(least_eigenvalue);
HANDLER(half_solve);
extern "C" int dcp_lanes() { return kLanes; }

// The rest are called through ctypes, since JAX's dispatch would take longer than the work.
extern "C" int dcp_bound(const Proxy* proxy, Job* job) {
  return unless_out_of_memory([&] { return bound_job(*proxy, *job), 0; });
}

// `x` lists the arguments and then the results. The first is the table of slots.
extern "C" int dcp_factorize_directly(const Matrix* x) {
  const Problem problem{slots_of(x[0]), {x[1], x[2], x[3]}, x[4], x[5], x[6]};
  return unless_out_of_memory([&] { return factorize(problem, x[7]), 0; });
}

extern "C" int dcp_solve_hermitian_directly(const Matrix* x) {
  return unless_out_of_memory([&] {
    return solve_hermitian(slots_of(x[0]), {x[1], x[2], x[3]}, {x[4], x[5]}, {x[6], x[7]}), 0;
  });
}
#pragma GCC visibility pop
