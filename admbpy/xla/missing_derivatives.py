"""JAX's errors for a function that it cannot differentiate far enough, in the user's terms."""

import contextlib
import re
from collections.abc import Iterator

from admbpy.core.errors import AdmbpyError, ModelError
from admbpy.core.user_lines import line_of

_ABOUT_DERIVATIVES = re.compile(r"differentia|derivative|gradient|autodiff|jvp|vjp|transpose", re.IGNORECASE)
_ALTERNATIVES = {
    "while_loop|fori_loop": (
        "Take a fixed number of steps, by `jax.lax.scan` or a Python loop, or let `ad.find_root`, "
        "`ad.solve_equations` or `ad.solve_ode` do the iterating."
    ),
    "eig|schur": "Use `ad.growth_rate` for a dominant eigenvalue, or `jnp.linalg.eigh` for a symmetric matrix.",
    "gamma|betainc": "Use the `cdf` or `quantile` of `ad.Gamma`, `ad.Beta`, `ad.StudentT` or `ad.NegativeBinomial`.",
    "custom_vjp|custom_lin": (
        "Write the rule with `jax.custom_jvp`, or leave it out. For a differential equation, use `ad.solve_ode`."
    ),
    "": "Write it with the functions of `jax.numpy`, or tabulate it beforehand and interpolate with `ad.spline`.",
}


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Around the tracing of a model's derivatives."""
    try:
        yield
    except AdmbpyError:
        raise
    except Exception as error:
        said = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
        if not (_ABOUT_DERIVATIVES.search(said) or isinstance(error, NotImplementedError)):
            raise
        # JAX gives the stack at which the operation was first traced as the error's cause.
        place = line_of(error.__cause__) if error.__cause__ else ""
        advice = next(
            text for words, text in _ALTERNATIVES.items() if re.search(words, str(error), re.IGNORECASE)
        )
        raise ModelError(
            f"{place}JAX cannot differentiate this as often as a fit needs, which is twice, or three times with "
            f'random effects. It says "{said}". {advice}'
        ) from error
