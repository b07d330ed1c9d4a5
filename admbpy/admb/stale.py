"""Scripts judge a run by whether its .std exists, so an earlier run's goes before anything can fail."""

from pathlib import Path


def remove_stale(prefix: Path, matrices: bool) -> None:
    """admodel.hes and admodel.cov go only if `matrices` are to be computed: otherwise MCMC may want them."""
    names = [f"{prefix.name}.{extension}" for extension in ("std", "cor", "eva")]
    for name in names + ["admodel.hes", "admodel.cov"] * matrices:
        prefix.with_name(name).unlink(missing_ok=True)
