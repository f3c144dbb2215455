"""Nonlinear programmes from CUTEst, against IPOPT.

The default solver, with no settings, gets each problem's gradient and constraints from the usual
start. IPOPT gets the same JAX functions, with their exact derivatives, through CasADi's callbacks,
so only the counts compare, and not the times. One judge, in NumPy, decides for both: the worst
violation and the worst row of stationarity, each beside its own terms, must be at most 1e-6.

The problems and the judge are in `cutest_problems.py`, in the folder above $JAXVI_PROBLEMS, whose
docstring says what to install. `python -m benchmarks.cutest hs13 hs54` runs some.
"""

import importlib.util
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi as vi
from benchmarks import public
from benchmarks.common import header, row


def collection():
    path = public.PROBLEMS.parent / "cutest_problems.py"
    if not (path.exists() and importlib.util.find_spec("sif2jax")):
        return print(f"Skipped: it needs {path}, and the package sif2jax.")
    spec = importlib.util.spec_from_file_location("cutest_problems", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def ours(p):
    if p.g is None and p.h is None:
        return vi.solve(p.F, vi.sets.Box(p.lower, p.upper), p.x0)
    K = vi.sets.Inequalities(p.g or (lambda x: x[:0]), p.h, lower=p.lower, upper=p.upper)
    return vi.solve(p.F, K, p.x0)


def ipopt(p):
    """IPOPT's last point."""
    import casadi

    g, h = (fn or (lambda x: x[:0]) for fn in (p.g, p.h))
    rows = lambda x: jnp.concatenate([g(x), h(x)])
    n, m, k = len(p.x0), len(g(p.x0)), len(rows(p.x0))
    dense = casadi.Sparsity.dense

    class Function(casadi.Callback):
        def __init__(self, name, fn, inputs, outputs):
            super().__init__()
            self.fn, self.inputs, self.outputs = jax.jit(fn), inputs, outputs
            self.construct(name, {})

        get_n_in = lambda self: len(self.inputs)
        get_n_out = lambda self: len(self.outputs)
        get_sparsity_in = lambda self, i: dense(self.inputs[i], 1)
        get_sparsity_out = lambda self, i: self.outputs[i]

        def eval(self, values):
            results = self.fn(*(np.array(v).ravel() for v in values))
            each = zip(results, self.outputs, strict=True)
            return [casadi.project(casadi.DM(np.array(a).reshape(s.shape)), s) for a, s in each]

    def hessian(x, _, weight, u):
        return (jax.hessian(lambda x: weight[0] * p.objective(x) + u @ rows(x))(x),)

    values = Function("nlp", lambda x, _: (p.objective(x), rows(x)), (n, 0), (dense(1), dense(k)))
    slopes = {
        "grad_f": (lambda x, _: (p.objective(x), p.F(x)), (n, 0), (dense(1), dense(n))),
        "jac_g": (lambda x, _: (rows(x), jax.jacfwd(rows)(x)), (n, 0), (dense(k), dense(k, n))),
        "hess_lag": (hessian, (n, 0, 1, k), (casadi.Sparsity.upper(n),)),
    }
    slopes = {name: Function(name, *parts) for name, parts in slopes.items()}
    x = casadi.MX.sym("x", n)
    problem = dict(zip("fg", values(x, casadi.DM(0, 1)), strict=True), x=x)
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9}}
    options = slopes | quiet | {"no_nlp_grad": True, "calc_lam_p": False}
    least = np.r_[np.full(m, -np.inf), np.zeros(k - m)]
    solver = casadi.nlpsol("peer", "ipopt", problem, options)
    return np.array(solver(x0=p.x0, lbx=p.lower, ubx=p.upper, lbg=least, ubg=0)["x"]).ravel()


def main():
    jax.config.update("jax_enable_x64", True)
    if not (problems := collection()):
        return
    peer = importlib.util.find_spec("casadi") is not None
    columns = "problem", "unknowns", "status", "steps", "error", "first call, s", "IPOPT's error"
    header("Each problem", *columns)
    errors = []
    for name in sys.argv[1:] or problems.NAMES:
        jax.clear_caches()
        p, start = problems.load(name), time.process_time()
        sol = jax.block_until_ready(ours(p))
        seconds = time.process_time() - start
        errors.append((p.error(sol.x), p.error(ipopt(p)) if peer and p.objective else np.nan))
        own, theirs = (f"{error:.0e}" for error in errors[-1])
        row(name, len(p.x0), sol.status.name, sol.steps, own, f"{seconds:.1f}", theirs)
    header("In all", "solver", "solved")
    for name, found in zip(("jaxvi", "IPOPT"), np.transpose(errors), strict=True):
        row(name, f"{np.sum(found <= public.RESIDUAL)} of {len(errors)}")


if __name__ == "__main__":
    main()
