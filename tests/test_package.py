import re
import shlex
import shutil
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def run_as_script(capsys, tmp_path, monkeypatch):
    """Run a program from JAX's default precision, with what this process has already compiled."""

    def run(program):
        monkeypatch.chdir(tmp_path)
        jax.config.update("jax_enable_x64", False)
        try:
            exec(program, {"__name__": "__main__"})
        finally:
            jax.config.update("jax_enable_x64", True)
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_examples_print_what_they_say(page, run_as_script):
    program = "\n".join(blocks(page, "python"))
    promised = re.findall(r"^print\(.*\)  # (.*)$", program, re.MULTILINE)
    printed = run_as_script(program).splitlines()
    assert len(printed) == len(promised) > 0
    for line, promise in zip(printed, promised, strict=True):
        assert line.startswith(promise.removesuffix("..."))


def test_the_readme_commands_print_what_it_shows(cli):
    shutil.copytree(ROOT / "docs", "docs")
    sessions = "".join(blocks(ROOT / "README.md", "console")).split("$ bbjax ")[1:]
    assert sessions
    for session in sessions:
        command, _, shown = session.partition("\n")
        outcome = cli("", *shlex.split(command))
        assert outcome.code == 0
        assert outcome.out.split() == shown.split()


def test_links_in_the_docs_lead_somewhere():
    links = [(p, link) for p in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", p.read_text())]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_import_and_help_load_no_jax(python):
    python(
        "import sys, bbjax.cli\n"
        "for command in [], ['solve'], ['sweep'], ['fit'], ['simulate'], ['bond']:\n"
        "    assert bbjax.cli.main([*command, '--help']) == 0\n"
        "assert not {'jax', 'numpy'} & set(sys.modules)"
    )


def test_solve_loads_only_what_it_uses(python):
    python(
        "import sys, bbjax.cli\n"
        "assert bbjax.cli.main(['solve']) == 0\n"
        "assert not {'matplotlib', 'optax', 'pyarrow', 'openpyxl', 'scipy'} & set(sys.modules)\n"
        "assert 'bbjax.tables.read' not in sys.modules"
    )


def test_first_use_inside_transformations_leaks_nothing_and_changes_no_setting(python):
    out = python(
        "import jax, jax.numpy as jnp\n"
        "from bbjax import *\n"
        "from bbjax.solvers.paper.curve import curve\n"
        "assert curve.cache_info().currsize == 0\n"
        "with jax.checking_leaks():\n"
        "    f = jax.jit(jax.vmap(jax.grad(lambda T: value(Bridge(T), 0, 0))))\n"
        "    assert f(jnp.ones(2)).dtype == 'float32'\n"
        "assert not jax.config.jax_enable_x64\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "print(boundary(Bridge(), 0))"
    )
    assert float(out) == pytest.approx(1.0217194138081, abs=1e-12)
