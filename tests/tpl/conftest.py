import io
import textwrap

import pytest

import admbpy as ad


def indented(code):
    return textwrap.indent(textwrap.dedent(code), "  ") + "\n"


@pytest.fixture
def build(tmp_path):
    """Writes a template from its parts and loads it. What it prints is in `model.screen`."""

    def build(
        procedure="f = a*a;", *, data="", parameters="init_number a", dat="", rest="", files=None, **options
    ):
        text = (
            f"DATA_SECTION\n{indented(data)}PARAMETER_SECTION\n{indented(parameters)}  "
            f"objective_function_value f\nPROCEDURE_SECTION\n{indented(procedure)}{textwrap.dedent(rest)}\n"
        )
        for name, content in {"model.tpl": text, "model.dat": dat, **(files or {})}.items():
            (tmp_path / name).write_text(content)
        screen = io.StringIO()
        model = ad.load_tpl(tmp_path / "model.tpl", screen=screen, **options)
        model.screen = screen
        return model

    return build


@pytest.fixture
def printed(build):
    """What one evaluation of a procedure, at the starting values, prints."""

    def printed(*code, **parts):
        model = build(*code, **parts)
        model.evaluate(model.problem.parameters.start, model.problem.random.start)
        return model.screen.getvalue()

    return printed
