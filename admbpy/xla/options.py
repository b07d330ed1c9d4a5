"""The compiler options that make small models compile and run faster on a CPU."""

import jax

from admbpy import _startup


def compiler_options(optimise: bool = True) -> dict[str, str | bool | int]:
    """For `jax.jit` or `Lowered.compile`. Without `optimise`, LLVM leaves the code as it is, which is quicker."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, str | bool | int] = {
        # Otherwise a sum of over 32 terms is three kernels, which store what they add up.
        "xla_disable_hlo_passes": "tree_reduction_rewriter",
        # Otherwise sums and products become library calls, and a loop that holds one is not fused.
        "xla_cpu_experimental_ynn_fusion_type": "",
    }
    if (level := "xla_backend_optimization_level") not in _startup.flags_in_force:
        # XLA's own level 3 can take twice as long to compile, and its code is no faster.
        options[level] = 2 if optimise else 0
    if jax.__version_info__ < (0, 11):
        # The older emitters compile a program of many small kernels faster. JAX 0.11 has no such option.
        options["xla_cpu_use_fusion_emitters"] = False
    return options
