"""The set-up scripts, on a toy checkout whose requirements are local wheels."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from replicate.version import __version__

ROOT = Path(__file__).parents[1]
PATIENCE = 300

REPORTER = """
import importlib.metadata, json, os, sys
print(json.dumps({
    "arguments": sys.argv[1:],
    "folder": os.getcwd(),
    "prefix": sys.prefix,
    "threads": os.environ.get("OPENBLAS_NUM_THREADS"),
    "packages": {d.name: d.version for d in importlib.metadata.distributions()},
}))
sys.exit(3 if "fail" in sys.argv else 0)
"""


class Checkout:
    """The real scripts, with a `replicate` and a `pytest` that report how they were called."""

    def __init__(self, folder):
        self.root = folder / "dépôt one"
        self.wheels = folder / "wheels"
        self.caller = folder / "caller"
        shutil.copytree(ROOT / "scripts", self.root / "scripts")
        for path in (self.wheels, self.caller, self.root / "requirements", self.root / "replicate"):
            path.mkdir()
        (self.root / "replicate" / "__main__.py").write_text(REPORTER)
        self.pin("run", "shared", "1")
        self.pin("numpy2", "stack", "2")
        self.pin("fenics", "stack", "1")
        self.pin("test", "pytest", "1")
        self.env = os.environ | {
            "PIP_NO_INDEX": "1",
            "PIP_FIND_LINKS": self.wheels.as_uri(),
            "OPENBLAS_NUM_THREADS": "4",
            "REPLICATE_VENV": "",
        }

    def pin(self, file, name, version):
        (self.root / "requirements" / f"{file}.txt").write_text(f"{name}=={version}\n")
        info = f"{name}-{version}.dist-info"
        with zipfile.ZipFile(self.wheels / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
            wheel.writestr(f"{name}.py", REPORTER)
            wheel.writestr(
                f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
            )
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
            wheel.writestr(f"{info}/RECORD", "")

    def start(self, script, *arguments):
        return subprocess.Popen(
            [self.root / "scripts" / script, *arguments],
            cwd=self.caller,
            env=self.env,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def call(self, script, *arguments, status=0):
        process = self.start(script, *arguments)
        output, notes = process.communicate(timeout=PATIENCE)
        assert process.returncode == status, notes
        return output, notes

    def report(self, script, *arguments, status=0):
        output, notes = self.call(script, *arguments, status=status)
        return json.loads(output) | {"notes": notes}


@pytest.fixture
def checkout(tmp_path):
    return Checkout(tmp_path)


def pinned(*files):
    lines = [
        (ROOT / "requirements" / f"{file}.txt").read_text("utf-8").splitlines() for file in files
    ]
    pins = [line.partition(";")[0] for file in lines for line in file if not line.startswith("#")]
    pairs = [pin.split("==") for pin in pins]
    assert len(dict(pairs)) == len(pairs), "A package is pinned twice."
    return dict(pairs)


@pytest.mark.parametrize("stack", ["numpy2", "fenics"])
@pytest.mark.parametrize("extra", [None, "test", "lint", "docs"])
def test_the_pins_satisfy_pyproject(stack, extra):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    needs = project["optional-dependencies"][extra] if extra else project["dependencies"]
    pins = pinned(stack, "run", extra) if extra else pinned(stack, "run")
    for need in map(Requirement, needs):
        version = pins.get(canonicalize_name(need.name))
        assert version is not None, f"{need} has no pin: run scripts/pin."
        assert version in need.specifier


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == __version__


def test_one_environment_serves_run_and_test_from_any_folder(checkout):
    (checkout.caller / "replicate.py").write_text("raise SystemExit('the caller shadowed it')")
    first = checkout.report("run", "two words", "*", "")
    assert first["arguments"] == ["two words", "*", ""]
    assert first["folder"] == str(checkout.caller)
    assert first["prefix"] == str(checkout.root / ".venv")
    assert first["packages"]["stack"] == "2"
    assert "pytest" not in first["packages"]

    everything = checkout.report("test", "-k", "word")
    assert "run requirements" not in everything["notes"]
    assert everything["threads"] == "1"
    assert "-n 2 --dist loadgroup" in " ".join(everything["arguments"])
    assert everything["arguments"][-3:] == [str(checkout.root / "tests"), "-k", "word"]
    one = checkout.report("test", "replicate.py::test_one")
    assert one["arguments"][-2:] == ["loadgroup", "replicate.py::test_one"]

    checkout.root = checkout.root.rename(checkout.root.with_name("moved"))
    assert checkout.report("run", "fail", status=3)["notes"] == ""


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_a_clone_with_autocrlf_has_the_same_bytes(tmp_path):
    def git(*arguments):
        options = ["-c", "core.autocrlf=true", "-c", "user.name=a", "-c", "user.email=a@b"]
        clean = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
        subprocess.run(["git", *options, *arguments], cwd=tmp_path / "a", env=clean, check=True)

    for name in ("scripts", ".ci", "requirements", "tests/mesh/meshes", "tests/release/store"):
        shutil.copytree(ROOT / name, tmp_path / "a" / name)
    for name in (".gitattributes", ".dockerignore", "Dockerfile"):
        shutil.copy(ROOT / name, tmp_path / "a")
    files = [path.relative_to(tmp_path / "a") for path in tmp_path.rglob("*") if path.is_file()]
    for line in ("init -q", "add .", "commit -qm all", "clone -q . ../b"):
        git(*line.split())
    assert [f for f in files if (tmp_path / "b" / f).read_bytes() != (ROOT / f).read_bytes()] == []


def test_two_first_runs_install_once_and_changed_pins_install_again(checkout, tmp_path):
    checkout.env["REPLICATE_VENV"] = str(tmp_path / "elsewhere")
    processes = [checkout.start("run") for _ in range(2)]
    outputs, notes = zip(
        *(process.communicate(timeout=PATIENCE) for process in processes), strict=True
    )
    assert [json.loads(output)["prefix"] for output in outputs] == [str(tmp_path / "elsewhere")] * 2
    assert "".join(notes).count("Installing") == 1
    assert not (checkout.root / ".venv").exists()

    checkout.pin("run", "successor", "1")
    packages = checkout.report("run")["packages"]
    assert "successor" in packages
    assert "shared" not in packages


def test_a_killed_or_failed_set_up_is_not_taken_for_a_finished_one(checkout):
    process = checkout.start("run")
    assert any("Installing" in line for line in process.stderr)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate(timeout=PATIENCE)
    assert "shared" in checkout.report("run")["packages"]

    (checkout.wheels / "pytest-1-py3-none-any.whl").unlink()
    output, notes = checkout.call("test", status=1)
    assert output == ""
    assert "could not install the test requirements" in notes
    assert "Traceback" not in notes
    assert checkout.report("run")["notes"] == ""


def test_a_folder_of_the_users_is_never_emptied(checkout):
    (checkout.caller / "thesis.tex").touch()
    checkout.env["REPLICATE_VENV"] = str(checkout.caller)
    _, notes = checkout.call("run", status=1)
    assert "not made by these scripts" in notes
    assert [path.name for path in checkout.caller.iterdir()] == ["thesis.tex"]


@pytest.mark.fenics
def test_a_stale_fenics_environment_is_refreshed_on_fenics(checkout):
    checkout.call("setup", "--fenics")
    checkout.pin("run", "shared", "2")
    packages = checkout.report("run")["packages"]
    assert (packages["shared"], packages["stack"]) == ("2", "1")
    assert "fenics-dolfin" in packages


ONE_PLUGIN = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_PLUGINS": "pytest_timeout"}
SKIPPING_SUITE = {
    "test_marked.py": "import pytest\n@pytest.mark.browser\ndef test_page(): assert False",
    "test_module.py": "import pytest\npytest.importorskip('rbnics')",
    "test_plain.py": "import pytest\ndef test_other(): pytest.skip('for another reason')",
}


@pytest.mark.parametrize(
    ("required", "status", "words"),
    [
        ("fenics", 0, "3 skipped"),
        ("browser,rbnics", 1, "1 skipped, 2 errors"),
        ("fenix", 4, "Choose from fenics, rbnics, browser"),
    ],
)
def test_only_a_required_tool_turns_its_skips_into_failures(tmp_path, required, status, words):
    (tmp_path / "tests").mkdir()
    for name in ("pyproject.toml", "tests/conftest.py"):
        shutil.copy(ROOT / name, tmp_path / name)
    for name, text in (SKIPPING_SUITE | {"__init__.py": "", "fixtures.py": ""}).items():
        (tmp_path / "tests" / name).write_text(text)
    (tmp_path / "rbnics.py").write_text("raise ModuleNotFoundError")
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "--continue-on-collection-errors"],
        cwd=tmp_path,
        env=os.environ | {"REPLICATE_REQUIRE": required, "PATH": "", **ONE_PLUGIN},
        capture_output=True,
        text=True,
    )
    assert result.returncode == status
    assert words in result.stdout + result.stderr
