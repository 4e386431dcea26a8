"""The steps of the Containerfile, in a fresh Debian made by debootstrap. ``make test-image`` runs this, as root.

No container engine is needed, and none is tested: each instruction is carried out here, in a chroot.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path
from string import Template

import pytest
from gpu.test_gpu import COMPILE
from support import ROOT

pytestmark = pytest.mark.timeout(3600)

SUBMIT_THE_DEMO = """
cat >demo.yaml
ADDRESS=tcp://127.0.0.1:8786 HERE="--no-dashboard --dashboard-address 127.0.0.1:0"
dask scheduler --host $ADDRESS $HERE 2>/dev/null &
dask worker $ADDRESS --host 127.0.0.1 --nworkers 2 --nthreads 1 $HERE 2>/dev/null &
sleep 5
dtl status "$(dtl submit demo.yaml --cluster $ADDRESS)" --wait
dtl grid output/terrain/model.zarr map.tif --spacing 50 --std --cluster $ADDRESS
"""


class Image:
    def __init__(self, root, arguments):
        self.root, self.user, self.folder, self.entry = root, "0:0", "/", []
        self.variables = {"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
        self.given, self.arguments = arguments, {}
        text = (ROOT / "Containerfile").read_text().replace("\\\n", "")
        for word, rest in re.findall(r"^([^#\s]+) (.*)", text, re.MULTILINE):
            getattr(self, word)(rest)

    def FROM(self, name):
        suite = re.fullmatch(r"debian:(\w+)-slim", name)[1]
        subprocess.run(["debootstrap", "--variant=minbase", suite, self.root], check=True)
        shutil.copy("/etc/hosts", self.root / "etc")

    def ARG(self, text):
        name, default = shlex.split(text)[0].split("=")
        self.arguments[name] = self.given.get(name, default)

    def ENV(self, text):
        known = self.arguments | self.variables
        self.variables |= dict(Template(pair).substitute(known).split("=", 1) for pair in shlex.split(text))

    def COPY(self, text):
        *sources, target = text.split()
        target = self.root / target.lstrip("/")
        target.mkdir(parents=True, exist_ok=True)
        for source in (ROOT / name for name in sources):
            if source.is_dir():
                shutil.copytree(source, target, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(source, target)

    def RUN(self, script):
        # A builder behind a mirror lends pip its way there.
        lent = {name: os.environ[name] for name in ("PIP_INDEX_URL", "PIP_CERT") if name in os.environ}
        if "PIP_CERT" in lent:
            shutil.copy(lent["PIP_CERT"], self.root / "tmp" / "mirror.pem")
            lent["PIP_CERT"] = "/tmp/mirror.pem"
        self.execute(["/bin/sh", "-c", script], self.arguments | lent, is_online=True)

    def USER(self, text):
        self.user = text

    def WORKDIR(self, text):
        self.folder = text

    def ENTRYPOINT(self, text):
        self.entry = json.loads(text)

    def CMD(self, text):
        self.command = json.loads(text)

    def execute(self, command, more=None, is_online=False, stdin=""):
        accounts = [line.split(":") for line in (self.root / "etc" / "passwd").read_text().splitlines()]
        home = next(account[5] for account in accounts if account[2] == self.user.split(":")[0])
        variables = [f"{name}={value}" for name, value in ((more or {}) | self.variables | {"HOME": home}).items()]
        setup = f"mount -t proc proc {self.root}/proc && mount -t tmpfs none {self.root}/dev/shm"
        setup += "" if is_online else " && ip link set lo up"
        apart = ["unshare", "--mount", "--pid", "--fork", "--kill-child", *([] if is_online else ["--net"])]
        inside = ["chroot", f"--userspec={self.user}", self.root, "env", "-i", "-C", self.folder, *variables]
        whole = [*apart, "sh", "-c", f'{setup} && exec "$@"', "sh", *inside, *self.entry, *command]
        return subprocess.run(whole, check=True, input=stdin, stdout=subprocess.PIPE, text=True).stdout


@pytest.fixture(scope="module", params=["", "cuda12"], ids=["cpu", "cuda"])
def image(request, tmp_path_factory):
    root = tmp_path_factory.mktemp("image")
    root.chmod(0o755)
    yield Image(root, {"CUDA": request.param})
    shutil.rmtree(root)


def test_an_ordinary_user_who_cannot_change_the_program(image):
    assert image.execute(["sh", "-c", "id -u; find /opt -writable -not -type l"]).split() == ["1000"]
    assert "submit" in image.execute(image.command)


def test_the_demo_compiles_nothing(image):
    demo = (ROOT / "pipelines" / "terrain.yaml").read_text().replace("../output", "output")
    demo = re.sub(r"^cluster:.*", "", demo, flags=re.MULTILINE)
    assert re.search(r"state +done", image.execute(["sh", "-ec", SUBMIT_THE_DEMO], stdin=demo))
    assert [path.name for path in Path(image.root, "home").rglob("*.nbc")] == []


def test_cuda_has_its_compiler(image):
    if image.given["CUDA"]:
        assert image.execute(["python", "-c", f"{COMPILE}\nprint(len(binary))", "80"]).strip().isdecimal()
    else:
        assert not list(image.root.glob("opt/dtl/lib/*/site-packages/cupy"))
