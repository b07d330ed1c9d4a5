"""`admbpy list`"""

from argparse import Namespace

from admbpy.cli import console
from admbpy.cli.bundled import MODELS
from admbpy.models.stocks.catalogue import ASSESSMENTS


def run(options: Namespace) -> int:
    console.show(_everything() if options.model is None else _declarations(options.model))
    return console.SUCCESS


def _everything() -> str:
    assessments = [(name, each.data, each.title) for name, each in ASSESSMENTS.items()]
    models = [(name, f"{each.title}: {each.needs}") for name, each in MODELS.items()]
    return (
        f"Assessments, with their data: admbpy fit NAME\n{console.columns(assessments)}\n\n"
        f"Models for your own data: admbpy fit NAME --data FILE\n{console.columns(models)}\n\n"
        "`admbpy list NAME` shows the inputs and parameters of one."
    )


def _declarations(argument: str) -> str:
    import admbpy as ad
    from admbpy.cli.declared import declared
    from admbpy.cli.subject import find
    from admbpy.model.declarations import REQUIRED

    def shape(each: ad.Data | ad.Parameter) -> str:
        return ", ".join(f"by {dim}" if isinstance(dim, str) else f"{dim} values" for dim in each.dims)

    def need(each: ad.Data) -> str:
        return (
            "needed"
            if each.default is REQUIRED
            else "optional"
            if each.default is None or callable(each.default)
            else f"default {each.default}"
        )

    subject = find(argument)
    inputs = [
        (name, shape(each), need(each), each.description)
        for name, each in declared(subject.model, ad.Data).items()
    ]
    estimated = [
        (name, shape(each), "random effect" * isinstance(each, ad.RandomEffect))
        for name, each in declared(subject.model, ad.Parameter | ad.RandomEffect).items()
    ]
    return (
        f"{subject.title}\n\nInputs, for --data, --use and --set:\n{console.columns(inputs)}\n\n"
        f"Parameters, for --start and --fix:\n{console.columns(estimated)}"
    )
