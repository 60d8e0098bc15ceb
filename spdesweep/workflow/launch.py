"""`spdesweep run`: Snakemake in this process, with its own detail kept in a log."""

import hashlib
import locale
import os
import re
import sys
import threading
from contextlib import ExitStack, redirect_stderr
from pathlib import Path

from spdesweep.files import is_usable_folder, replacing, users_cache
from spdesweep.store.folder import Folder
from spdesweep.workflow.messages import ANSWER_COMES_LATER, load_with_progress

_PACKAGE = Path(__file__).parents[1]
_MOST_ERROR_LINES = 25
# The exit status of a run that its time limit has stopped.
UNFINISHED = 3
# With these Snakemake runs nothing, and what it prints is what was asked for.
_ONLY_TELLS = re.compile(
    r"-[a-z]?n[a-z]?|-[lSD]|--(dry-?run|.*dag|.*graph|.*summary|list.*|lint|report.*|delete.*)"
)


def _workflow_options(profile: str | None) -> list[str]:
    root = _PACKAGE / "shipped" if (_PACKAGE / "shipped").exists() else _PACKAGE.parent
    options = [
        "--snakefile",
        root / "workflow" / "Snakefile",
        "--workflow-profile",
        root / "profiles" / "default",
    ]
    if profile:
        shipped = root / "profiles" / profile
        options += ["--profile", shipped if shipped.is_dir() and not Path(profile).exists() else profile]
    return list(map(str, options))


def _snakemake(arguments: list[str]) -> int:
    from snakemake.cli import main

    try:
        main(arguments)
    except SystemExit as ended:
        if isinstance(ended.code, str):
            print(ended.code, file=sys.stderr)
        return 1 if isinstance(ended.code, str) else ended.code or 0
    finally:
        # Its scheduler leaves some running, and Python would wait for them at exit.
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.cancel()
    return 0


def errors_in(log: str) -> list[str]:
    """Pick Snakemake's own errors from its log. A job that fails has said why, so only its name is kept.

    >>> errors_in("Building DAG\\nRuleException:\\nCalledProcessError\\nError in rule plan:\\n    jobid: 3")
    ['Error in rule plan.']
    """
    if rules := re.findall(r"(?m)^Error in rule \w+(?=:)", log):
        remote = re.findall(r"(?m)^ +message: (?!None)(.+)", log)
        return list(dict.fromkeys([*(f"{rule}." for rule in rules), *remote]))[:_MOST_ERROR_LINES]
    lines = log.splitlines()
    first = next((i for i, line in enumerate(lines) if re.search("(?i)error|exception|^spdesweep:", line)), 0)
    return lines[first:][-_MOST_ERROR_LINES:]


def launch(
    file: Path,
    directory: Path,
    cores: str,
    profile: str | None,
    is_verbose: bool,
    time_limit: float | None,
    more: list[str],
) -> int:
    """Run Snakemake on a config, and return the exit status."""
    os.environ["PYTHONUTF8"] = "1"
    if not sys.flags.utf8_mode and locale.getencoding().upper() != "UTF-8":
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    # Snakemake is given the config resolved, as it would stumble over encodings that we can read.
    config = load_with_progress(file)
    own = directory.absolute() / ".snakemake" / "spdesweep"
    text = config.as_json(time_limit)
    resolved = own / f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.json"
    with replacing(resolved) as scratch:
        scratch.write_text(text, encoding="utf-8")
    if not is_usable_folder(users_cache()):
        # Snakemake would stop at a home that it cannot write to.
        os.environ["XDG_CACHE_HOME"] = str(own / "cache")
    arguments = [*_workflow_options(profile), "--configfile", str(resolved), "--cores", cores]
    arguments += ["--directory", str(directory.absolute()), *more]
    # Snakemake changes the working directory.
    here = Path.cwd()
    results = directory.absolute() / "results"
    log = resolved.with_suffix(".log")
    if any(map(_ONLY_TELLS.fullmatch, more)):
        return _snakemake(arguments)
    os.environ[ANSWER_COMES_LATER] = "1"
    # On a cluster the progress is in the jobs' logs, and only Snakemake can tell how the run goes.
    is_verbose |= bool(profile) or any(option.startswith(("--executor", "-e")) for option in more)
    with ExitStack() as stack:
        if not is_verbose:
            # The jobs are other processes, and still write to the terminal.
            sink = stack.enter_context(log.open("a", encoding="utf-8", buffering=1))
            start = sink.tell()
            stack.enter_context(redirect_stderr(sink))
        status = _snakemake(arguments)
    said = "" if is_verbose else log.read_bytes()[start:].decode(errors="replace")
    for name, sweep in config.sweeps.items():
        folder = Folder(results / name)
        is_whole = not status and (folder.markers / sweep.digest / "verified.done").exists()
        if is_whole or ("Error in rule verify" in said and folder.failures()):
            print(folder.answer(here), end="", flush=True)
    if status and not is_verbose and "on user request" not in said:
        print(*errors_in(said), f"Snakemake's log: {log}", sep="\n", file=sys.stderr)
    is_unfinished = any(Folder(results / name).is_unfinished() for name in config.sweeps)
    return status or (UNFINISHED if is_unfinished else 0)
