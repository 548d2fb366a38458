"""The digest of the package's code, in new processes that import a small copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from jaxcos.engine import source


@pytest.fixture
def site(tmp_path):
    """A folder with a package of the same name, of which `late.py` is not imported at first."""
    package = tmp_path / "site" / "jaxcos"
    (package / "engine").mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "engine" / "__init__.py").touch()
    (package / "late.py").write_text("PRICE = 1")
    shutil.copy(source.__file__, package / "engine")
    return package.parent


def digest(path, after_import=""):
    script = f"from jaxcos.engine import source\n{after_import}\nprint(source.digest())"
    # Without site-packages (-S), the real package and its version are out of sight.
    command = [sys.executable, "-S", "-P", "-c", script]
    environment = os.environ | {"PYTHONPATH": str(path)}
    return subprocess.check_output(command, env=environment, text=True).strip()


def zipped(site):
    return Path(shutil.make_archive(str(site), "zip", site))


def test_the_digest_follows_the_code_and_not_where_it_is(site):
    before = digest(site)
    assert len(before) == 64 and digest(site) == digest(zipped(site)) == before
    (site / "jaxcos" / "late.py").write_text("PRICE = 2")
    assert digest(site) == digest(zipped(site)) != before


def test_the_digest_follows_the_version(site):
    (site / "jaxcos.dist-info").mkdir()
    digests = {digest(site)}
    for version in ("1.0", "1.1"):
        (site / "jaxcos.dist-info" / "METADATA").write_text(f"Name: jaxcos\nVersion: {version}\n")
        digests.add(digest(site))
    assert len(digests) == 3


@pytest.mark.parametrize("first", ["", "source.digest()"])
@pytest.mark.parametrize("module", ["late.py", "new.py"])
def test_there_is_no_digest_after_an_upgrade(site, module, first):
    upgrade = f"open({str(site / 'jaxcos' / module)!r}, 'w').write('PRICE = 2')"
    assert digest(site, f"{first}\n{upgrade}") == "None"


def test_there_is_no_digest_after_an_upgrade_of_the_zip(site):
    archive = zipped(site)
    upgrade = f"import zipfile; zipfile.ZipFile({str(archive)!r}, 'a').writestr('jaxcos/a.py', '')"
    assert digest(archive, upgrade) == "None"
