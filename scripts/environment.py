"""Build or refresh the virtual environment from `requirements/`, and print its interpreter."""

import argparse
import fcntl
import hashlib
import json
import os
import shutil
import subprocess
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = Path(os.environ.get("REPLICATE_VENV") or ROOT / ".venv").resolve()
PYTHON = VENV / "bin" / "python"
LOCK = VENV / "replicate.lock"  # Also the proof that the folder is ours to empty.
STATE = VENV / "replicate.json"
BASE_PYTHON = os.path.realpath(sys.executable)  # Outlives VENV, should that be the active one.
SYSTEM_PYTHON = "/usr/bin/python3"  # The only one that sees Debian's FEniCS.

# The line that puts this checkout on the import path, in ASCII so that any locale reads it.
LINK = f"import sys; sys.path.append({str(ROOT)!a})\n"


class SetupError(Exception):
    """A failure, in words that give the cause and the remedy."""


@dataclass
class State:
    """The stack, and a hash of the pins of each group. An empty hash marks an unfinished one."""

    stack: str = "numpy2"
    groups: dict[str, str] = field(default_factory=dict)

    @classmethod
    def load(cls) -> "State":
        """What the environment holds; nothing, if that was never recorded."""
        try:
            return cls(**json.loads(STATE.read_text()))
        except (FileNotFoundError, ValueError):
            return cls()

    def save(self) -> None:
        """Record the state in one step."""
        draft = STATE.with_suffix(".new")
        draft.write_text(json.dumps(asdict(self)))
        draft.replace(STATE)


def pins(stack: str, group: str) -> list[Path]:
    """The requirements files of a group. Only `run` depends on the stack."""
    names = [stack, group] if group == "run" else [group]
    return [ROOT / "requirements" / f"{name}.txt" for name in names]


def wanted(groups: list[str], fenics: bool) -> State:
    """The state to reach. An environment built on FEniCS stays on it."""
    state = State("fenics" if fenics else State.load().stack)
    for group in ["run", *groups]:
        text = b"".join(file.read_bytes() for file in pins(state.stack, group))
        state.groups[group] = hashlib.sha256(text).hexdigest()
    return state


def link_file() -> Path | None:
    """Where `LINK` belongs, or None if the interpreter or its packages are gone."""
    code = "import sysconfig; print(sysconfig.get_path('purelib'))"
    try:
        output = subprocess.check_output([PYTHON, "-Ic", code], stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        return None
    packages = Path(os.fsdecode(output.rstrip(b"\n")))
    return packages / "replicate.pth" if VENV in packages.parents and packages.is_dir() else None


def is_ready(goal: State) -> bool:
    """Whether there is nothing to do. Writes nothing, so a read-only environment passes."""
    state = State.load()
    if state.stack != goal.stack or not goal.groups.items() <= state.groups.items():
        return False
    link = link_file()
    return link is not None and link.exists() and link.read_text() == LINK


def call(command: list[str | Path], lock: int, failure: str) -> None:
    """Run a step on standard error. It inherits the lock, in case it outlives this process."""
    step = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=sys.stderr, pass_fds=[lock])
    if step.returncode:
        raise SetupError(failure)


def start_afresh(stack: str, lock: int) -> State:
    """Replace whatever is there by an environment without packages."""
    state = State(stack)
    state.save()
    for path in set(VENV.iterdir()) - {LOCK, STATE}:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
    if stack == "fenics":
        command = [SYSTEM_PYTHON, "-Im", "venv", "--system-site-packages"]
    else:
        command = [BASE_PYTHON, "-Im", "venv"]
    call([*command, VENV], lock, f"Cannot create {VENV}. On Debian, install python3-venv.")
    return state


def build(goal: State, lock: int) -> None:
    """Add the missing groups, on a new environment if one was stale or left unfinished."""
    state = State.load()
    sound = (
        state.stack == goal.stack
        and "run" in state.groups
        and all(state.groups.get(group, pinned) == pinned for group, pinned in goal.groups.items())
    )
    if not sound or link_file() is None:
        state = start_afresh(goal.stack, lock)
    for group, pinned in goal.groups.items():
        if group in state.groups:
            continue
        print(f"Installing the {group} requirements in {VENV} ...", file=sys.stderr)
        state.groups[group] = ""
        state.save()
        files = [f"--requirement={file}" for file in pins(goal.stack, group)]
        call(
            [PYTHON, "-Im", "pip", "install", "--quiet", "--disable-pip-version-check", *files],
            lock,
            f"pip could not install the {group} requirements. Mend what it reports and run again.",
        )
        state.groups[group] = pinned
        state.save()
    link = link_file()
    if link is None:
        raise SetupError(f"{PYTHON} does not work. Delete {VENV} and run again.")
    link.write_text(LINK)


def prepare(groups: list[str], fenics: bool) -> None:
    """Bring the environment up to date, one process at a time."""
    if is_ready(wanted(groups, fenics)):
        return
    VENV.mkdir(parents=True, exist_ok=True)
    if any(VENV.iterdir()) and not LOCK.exists():
        raise SetupError(
            f"{VENV} was not made by these scripts. Move it, or point REPLICATE_VENV elsewhere."
        )
    with LOCK.open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            print(f"Waiting for another set-up of {VENV} ...", file=sys.stderr)
            fcntl.flock(lock, fcntl.LOCK_EX)
        goal = wanted(groups, fenics)
        if not is_ready(goal):
            build(goal, lock.fileno())


def main() -> None:
    """The command line of `scripts/setup`."""
    parser = argparse.ArgumentParser(prog="scripts/setup", description=__doc__)
    parser.add_argument("--fenics", action="store_true", help="build on Debian's FEniCS")
    for group in ("test", "lint", "docs"):
        parser.add_argument(
            f"--{group}",
            action="append_const",
            const=group,
            dest="groups",
            help=f"add the {group} tools",
        )
    options = parser.parse_args()
    try:
        prepare(options.groups or [], options.fenics)
    except SetupError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"Cannot set up {VENV}: {error}. Point REPLICATE_VENV at a writable folder.")
    except KeyboardInterrupt:
        print("Set-up was interrupted. The next run makes up for it.", file=sys.stderr)
        sys.exit(130)
    sys.stdout.buffer.write(os.fsencode(PYTHON) + b"\n")


if __name__ == "__main__":
    main()
