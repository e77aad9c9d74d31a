import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--kernels-from", type=Path, help="a folder with another build of _kernels")


def pytest_configure(config):
    if folder := config.getoption("--kernels-from"):
        import emitomo

        (path,) = folder.glob("_kernels.*.so")
        spec = importlib.util.spec_from_file_location("emitomo._kernels", path)
        emitomo._kernels = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(emitomo._kernels)


thorough = pytest.mark.thorough


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The first case of each test is quick, for each kernel, unless it is marked otherwise."""
    seen = set()
    for item in items:
        if not any(map(item.get_closest_marker, ("thorough", "slow"))):
            kernel = getattr(item, "callspec", None) and item.callspec.params.get("kernel")
            if (key := (item.nodeid.partition("[")[0], kernel)) not in seen:
                seen.add(key)
                item.add_marker("quick")


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def lacking(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("EMITOMO_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        lacking("set EMITOMO_TEST_DATA to the folder of reference data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def cases(data):
    """Small inputs with known results, in the folder `cases` beside the reference data."""
    if not (folder := data.parent / "cases").is_dir():
        lacking("there is no folder 'cases' beside EMITOMO_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def medcon():
    return shutil.which("medcon") or lacking("MedCon is not installed")


@pytest.fixture(scope="session")
def dciodvfy():
    return shutil.which("dciodvfy") or lacking("dicom3tools is not installed")


@pytest.fixture(scope="session")
def dcm2niix():
    return shutil.which("dcm2niix") or lacking("dcm2niix is not installed")


@pytest.fixture(scope="session")
def torch():
    if not importlib.util.find_spec("torch"):
        lacking("the 'torch' extra is not installed")
    return importlib.import_module("torch")


@pytest.fixture(params=["portable", "avx2", "avx512"])
def kernel(request, monkeypatch):
    import emitomo

    if request.param not in emitomo.available_kernels():
        assert "emulated" not in str(request.config.getoption("--kernels-from"))
        pytest.skip(f"this processor lacks {request.param}; make test-emulated covers it")
    monkeypatch.setenv("EMITOMO_KERNEL", request.param)
    return request.param


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in this process and in an empty folder; give status, output and errors."""
    from emitomo._cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        words = [w for a in arguments for w in (a.split() if isinstance(a, str) else [str(a)])]
        return main(words), *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def launcher():
    beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
    command = os.environ.get("EMITOMO_TEST_MPIEXEC") or beside
    if not command or not importlib.util.find_spec("mpi4py"):
        lacking("the 'mpi' extra is not installed")
    return shlex.split(command)


@pytest.fixture
def mpiexec(launcher):
    def run(ranks, *arguments, check=True, **environment):
        command = [*launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
        done = subprocess.run(
            command, env=os.environ | environment, capture_output=True, text=True, timeout=120
        )
        assert (done.returncode == 0) == check, done.stdout + done.stderr
        return done

    return run
