"""A plugin for pytest that skips the tests, and the files, that import a package that is absent."""

import importlib.util
from collections.abc import Generator
from typing import Any

import pytest

ABSENT: set[str] = set()


def _absent(error: BaseException | None) -> str | None:
    """The package whose absence caused `error`. A missing part of a package does not count."""
    while error and not isinstance(error, ModuleNotFoundError):
        error = error.__cause__
    package = (getattr(error, "name", None) or "").partition(".")[0]
    if package in ("", "spikemat") or importlib.util.find_spec(package):
        return None
    return package


def _skip_if_absent(report: Any, call: pytest.CallInfo[Any] | None) -> Any:
    if report.failed and call and call.excinfo and (package := _absent(call.excinfo.value)):
        ABSENT.add(package)
        report.outcome = "skipped"
        report.longrepr = report.fspath, 1, f"Skipped: {package} is not installed"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report() -> Generator[None, Any, Any]:
    report = yield
    return _skip_if_absent(report, getattr(report, "call", None))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call: pytest.CallInfo[Any]) -> Generator[None, Any, Any]:
    return _skip_if_absent((yield), call)


def pytest_terminal_summary(terminalreporter: Any) -> None:
    if ABSENT:
        terminalreporter.write_line(f"skipped: the tests that need {', '.join(sorted(ABSENT))}")
