"""The files of deploy/ pass their own validators, hide the scheduler and never run as root."""

import runpy
import shlex
import subprocess
import sys
import sysconfig
import tomllib
from importlib.metadata import distribution
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import kubernetes_validate
import psutil
import pytest
import yaml

ROOT = Path(__file__).resolve().parents[1]
DEPLOY = ROOT / "deploy"
KUBERNETES = "1.31"  # the oldest in which a Job's podFailurePolicy is stable
CRD = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"

DOCKERFILE = (DEPLOY / "Dockerfile").read_text().splitlines()
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
MANIFESTS = [
    manifest
    for path in sorted((DEPLOY / "kubernetes").glob("*.yaml"))
    for manifest in yaml.safe_load_all(path.read_text())
]
KINDS = {manifest["kind"]: manifest for manifest in MANIFESTS}
CLUSTER = KINDS["DaskCluster"]["spec"]
UPDATE = KINDS["CronJob"]["spec"]["jobTemplate"]["spec"]["template"]
PODS = {"scheduler": CLUSTER["scheduler"], "worker": CLUSTER["worker"], "update": UPDATE}


def passes(tool, *arguments):
    command = [Path(sysconfig.get_path("scripts")) / tool, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr


def instructions(name):
    return [line.split()[1:] for line in DOCKERFILE if line.startswith(f"{name} ")]


def test_hadolint_accepts_the_dockerfile():
    passes("hadolint", "--failure-threshold=style", DEPLOY / "Dockerfile")


def test_the_image_is_not_root_and_exposes_nothing():
    last_stage = "\n".join(DOCKERFILE).rpartition("\nFROM ")[2]
    assert "\nUSER " in last_stage
    assert instructions("USER") == [["10001:10001"]]
    assert instructions("EXPOSE") == []


def test_the_build_context_is_what_the_wheel_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = {"LICENSE", "pyproject.toml", project["project"]["readme"]}
    needed |= {*wheel["packages"], *wheel["force-include"]}
    copies = [words[:-1] for words in instructions("COPY") if not words[0].startswith("--from")]
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in rules
    assert {source for sources in copies for source in sources} == needed
    assert {rule[1:] for rule in rules if rule.startswith("!")} == needed


def test_the_compose_file_follows_the_specification():
    passes("check-jsonschema", "--builtin-schema=vendor.compose-spec", DEPLOY / "compose.yaml")


@pytest.mark.parametrize("name", SERVICES)
def test_a_compose_service_is_private_and_not_root(name):
    assert not {"ports", "network_mode", "privileged"} & set(SERVICES[name])
    assert SERVICES[name]["user"] == "${STORMGRID_UID:-10001}:${STORMGRID_GID:-10001}"


def test_compose_workers_scale_and_see_what_the_run_sees():
    assert "container_name" not in SERVICES["worker"]
    for key in ("image", "volumes", "environment"):
        assert SERVICES["worker"][key] == SERVICES["run"][key]
    assert SERVICES["scheduler"]["image"] == SERVICES["run"]["image"]


def closed(schema):
    """Refuse unknown keys, as kubectl does. A CRD's schema lets them through as it stands."""
    if "properties" in schema:
        schema["additionalProperties"] = False
        for child in schema["properties"].values():
            closed(child)
    if "items" in schema:
        closed(schema["items"])
    return schema


def test_the_cluster_follows_the_operators_schema():
    text = distribution("dask-kubernetes").locate_file(CRD).read_text()
    definition = yaml.safe_load(text)["spec"]
    (version,) = definition["versions"]
    assert KINDS["DaskCluster"]["apiVersion"] == f"{definition['group']}/{version['name']}"
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    validator = jsonschema.Draft4Validator(schema)
    validator.validate(CLUSTER)
    assert not validator.is_valid({**CLUSTER, "worker": {**CLUSTER["worker"], "replica": 1}})


@pytest.mark.parametrize("kind", ["CronJob", "NetworkPolicy"])
def test_a_manifest_follows_the_kubernetes_schema(kind):
    kubernetes_validate.validate(KINDS[kind], KUBERNETES, strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate({**KINDS[kind], "specs": {}}, KUBERNETES, strict=True)


@pytest.mark.parametrize("name", PODS)
def test_a_pod_is_private_and_not_root(name):
    pod = PODS[name]["spec"]
    assert pod["securityContext"]["runAsNonRoot"] is True
    assert pod["securityContext"]["runAsUser"] > 0
    assert not {"hostNetwork", "initContainers"} & set(pod)
    (container,) = pod["containers"]
    assert container["image"] == UPDATE["spec"]["containers"][0]["image"]
    assert container["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }
    assert "/tmp" in [mount["mountPath"] for mount in container["volumeMounts"]]
    assert not any("hostPort" in port for port in container.get("ports", []))


def test_only_named_pods_reach_the_scheduler():
    assert sorted(m["kind"] for m in MANIFESTS) == ["CronJob", "DaskCluster", "NetworkPolicy"]
    service = CLUSTER["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert "externalIPs" not in service
    policy = KINDS["NetworkPolicy"]["spec"]
    members = {"dask.org/cluster-name": KINDS["DaskCluster"]["metadata"]["name"]}
    assert policy["podSelector"] == {"matchLabels": members}
    assert "Ingress" in policy["policyTypes"]
    assert all(rule["from"] for rule in policy["ingress"])  # an empty list admits everyone
    peers = [peer for rule in policy["ingress"] for peer in rule["from"]]
    admitted = [peer["podSelector"]["matchLabels"] for peer in peers]
    assert all(admitted)
    assert members in admitted
    assert UPDATE["metadata"]["labels"] in admitted


def test_updates_use_the_cluster_one_at_a_time():
    assert KINDS["CronJob"]["spec"]["concurrencyPolicy"] == "Forbid"
    (container,) = UPDATE["spec"]["containers"]
    assert container["args"][:2] == ["stormgrid", "update"]
    assert f"tcp://{KINDS['DaskCluster']['metadata']['name']}-scheduler:8786" in container["args"]
    assert container["envFrom"] == CLUSTER["worker"]["spec"]["containers"][0]["envFrom"]


@pytest.mark.parametrize(
    "command",
    [SERVICES[name]["command"] for name in ("scheduler", "worker")]
    + [CLUSTER[name]["spec"]["containers"][0]["args"] for name in ("scheduler", "worker")],
)
def test_dask_takes_the_containers_options(command):
    dask_options(command[1], command[2:])


def dask_options(role, arguments):
    from distributed.cli import dask_scheduler, dask_worker

    main = {"scheduler": dask_scheduler, "worker": dask_worker}[role].main
    options = main.make_context(role, list(arguments)).params
    assert not options["preload_argv"]  # where Dask puts the options that it does not know
    assert not options["dashboard"]
    assert options.get("nthreads", 1) == 1
    return options


@pytest.fixture(scope="module")
def slurm():
    return SimpleNamespace(**runpy.run_path(str(DEPLOY / "slurm.py")))


def test_the_slurm_job_script_is_sound_and_the_scheduler_is_locked(slurm, tmp_path):
    loopback = next(
        name
        for name, addresses in psutil.net_if_addrs().items()
        if any(address.address == "127.0.0.1" for address in addresses)
    )
    arguments = ["city.toml", "--cores=4", "--partition=short", f"--interface={loopback}"]
    with slurm.open_cluster(slurm.parse([*arguments, f"--folder={tmp_path}"])) as cluster:
        script = cluster.job_script()
        words = shlex.split(script.strip().splitlines()[-1])
        assert words[:3] == [sys.executable, "-m", "distributed.cli.dask_worker"]
        worker = dask_options("worker", words[3:])
        assert worker["scheduler"].startswith("tls://127.0.0.1:")
        assert (worker["n_workers"], worker["memory_limit"]) == ("4", "2.00GiB")
        assert worker["dashboard_address"].startswith("127.0.0.1:")
        assert cluster.security.require_encryption
        assert cluster.scheduler.http_server.address == "127.0.0.1"
        key = Path(worker["tls_key"])
        assert key.stat().st_mode & 0o077 == key.parent.stat().st_mode & 0o077 == 0
    assert not key.parent.exists()
    for directive in ("-p short", "-n 1", "--cpus-per-task=4", "--mem=8G", "-t 02:00:00"):
        assert f"#SBATCH {directive}\n" in script
    assert "export NUMBA_CACHE_DIR=" in script
    (tmp_path / "job.sh").write_text(script)
    passes("shellcheck", tmp_path / "job.sh")


@pytest.mark.parametrize("option", ["--jobs=0", "--cores=many", "--folder=two words"])
def test_slurm_refuses_a_bad_option(slurm, option):
    with pytest.raises(SystemExit, match="2"):
        slurm.parse(["city.toml", option])


def test_slurm_queues_nothing_for_a_bad_pipeline(slurm, tmp_path, capsys):
    assert slurm.main([str(tmp_path / "absent.toml"), f"--folder={tmp_path / 'jobs'}"]) == 2
    assert "absent.toml" in capsys.readouterr().err
    assert not (tmp_path / "jobs").exists()
