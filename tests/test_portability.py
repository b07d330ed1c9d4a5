"""What can be shown on any machine about running on Windows and macOS."""

import ast
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = [path for top in ("admbpy", "models", "data") for path in (ROOT / top).rglob("*.py")]
POSIX_MODULES = {"fcntl", "grp", "pty", "pwd", "resource", "termios"}
POSIX_NAMES = {
    *("fork", "getuid", "geteuid", "killpg", "mkfifo", "sched_getaffinity", "setsid", "sysconf", "uname"),
    *("SIGALRM", "SIGHUP", "SIGKILL", "SIGPIPE", "alarm", "setitimer"),
}


def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def uses_the_default_encoding(call):
    name = getattr(call.func, "attr", None) or getattr(call.func, "id", None)
    is_method = isinstance(call.func, ast.Attribute)
    if any(keyword.arg == "encoding" for keyword in call.keywords):
        return False
    if is_method and name in ("read_text", "write_text"):
        return len(call.args) < (1 if name == "read_text" else 2)
    if name != "open":
        return False
    mode = call.args[0:1] if is_method else call.args[1:2]
    modes = [node.value for each in mode for node in ast.walk(each) if isinstance(node, ast.Constant)]
    # An `open` method whose first argument is no mode belongs to something other than a path.
    return not mode or any(isinstance(each, str) and set(each) <= set("rwxat+") for each in modes)


def test_text_files_are_opened_with_an_encoding():
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in SOURCES
        for node in nodes_of(path)
        if isinstance(node, ast.Call) and uses_the_default_encoding(node)
    ]
    assert not found, "\n".join(found)


def test_nothing_needs_posix_without_checking_for_it():
    found = []
    for path in SOURCES:
        nodes = nodes_of(path)
        # A name in quotes is the argument of `hasattr` or `getattr`.
        checked = {node.value for node in nodes if isinstance(node, ast.Constant)}
        guards = [node for node in nodes if isinstance(node, ast.Try | ast.If | ast.With)]
        guarded = {each for guard in guards for each in ast.walk(guard)}
        for node in nodes:
            if isinstance(node, ast.Import | ast.ImportFrom) and node not in guarded:
                names = {getattr(node, "module", None), *(alias.name for alias in node.names)}
                found += [(path.name, name) for name in names & POSIX_MODULES]
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ("os", "signal"):
                found += [(path.name, name) for name in {node.attr} & POSIX_NAMES - checked]
    assert found == []


def on_a_windows_console(folder, *arguments):
    """Runs admbpy with cp1252 output."""
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "PYTHONUTF8": "0"}
    done = subprocess.run(
        [sys.executable, "-m", "admbpy", *arguments], cwd=folder, env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.decode("cp1252")


def test_a_template_prints_greek_on_a_windows_console(tmp_path):
    template = (
        "DATA_SECTION\nPARAMETER_SECTION\n  init_number a\n  objective_function_value f\n"
        "PROCEDURE_SECTION\n  f = square(a - 3);\n"
        'REPORT_SECTION\n  cout << "σ é " << a << endl;\n  report << "σ" << endl;\n'
    )
    (tmp_path / "greek.tpl").write_text(template, encoding="utf-8")
    assert r"\u03c3 é 3" in on_a_windows_console(tmp_path, "run", "greek.tpl")
    assert (tmp_path / "greek.rep").read_text(encoding="utf-8") == "σ\n"


def test_a_sheet_is_shown_on_a_windows_console(tmp_path):
    sheet = "Треска\nyear,catch,survey São\n2001,5,3\n2002,6,2\n2003,4,2\n"
    (tmp_path / "cod.csv").write_text(sheet, encoding="utf-8")
    shown = on_a_windows_console(tmp_path, "fit", "surplus-production", "--data", "cod.csv", "--check")
    assert "index[survey_são]" in shown and r"\u0422" in shown


@pytest.mark.parametrize("code", [0, 5])
def test_the_launcher_runs_a_command_in_its_environment(tmp_path, code):
    root = tmp_path / "a clone"
    venv.create(root / ".venv", symlinks=os.name != "nt")
    for name, copy in (
        ("run", "run"),
        ("pyproject.toml", "pyproject.toml"),
        ("pyproject.toml", ".venv/installed"),
    ):
        shutil.copy(ROOT / name, root / copy)
    program = f"import sys; print(sys.prefix, *sys.argv[1:], sep='|'); sys.exit({code})"
    done = subprocess.run([sys.executable, root / "run", "python", "-c", program, "a b"], capture_output=True)
    prefix, argument = done.stdout.decode().strip().split("|")
    assert (done.returncode, argument) == (code, "a b") and (root / ".venv").samefile(prefix)
