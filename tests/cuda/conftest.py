def pytest_ignore_collect(collection_path, config):
    """The tests in ./emulated exist only under `pytest -p cuda.emulator`."""
    if collection_path.name == "emulated" and not config.pluginmanager.has_plugin("cuda.emulator"):
        return True
    return None
