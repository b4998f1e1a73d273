"""Credentials and refusals, against stand-ins on loopback."""

import json
import logging
import os
import subprocess
import sys
import time
from uuid import uuid4

import numpy as np
import pytest
import rasterio

import stormgrid
from stormgrid import InputError, StormgridError
from stormgrid.catalog.profiles import find_profile
from stormgrid.engine.cache_keys import cache_key
from stormgrid.io.rasters import open_raster
from stormgrid.io.remote.buckets import read_range, version_of
from stormgrid.io.remote.outages import AbsentError, Busy, RefusedError
from stormgrid.io.storage.credentials import locate
from stormgrid.io.storage.paths import ObjectPath, storage_path
from stormgrid.io.storage.signing import Access, gdal_path
from tests.s3_stand_in import Store
from tests.synthetic import write_raster

SECRET = "SECRETSECRET"
VALUES = np.uint8([[11, 22], [41, 82]])


@pytest.fixture(autouse=True)
def setenv(monkeypatch, tmp_path):
    """None of the user's own settings, and no look-up of the machine's role."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "AZURE_", "STORMGRID_BUCKETS")):
            monkeypatch.delenv(name)

    def set_all(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    set_all(
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=tmp_path / "config",
        AWS_SHARED_CREDENTIALS_FILE=tmp_path / "credentials",
    )
    return set_all


@pytest.fixture
def store(tmp_path):
    with Store() as store:
        store.name = uuid4().hex
        store.href = f"s3://{store.name}/a.tif"
        image = write_raster(tmp_path / "a.tif", VALUES)
        store.objects[f"{store.name}/a.tif"] = image.read_bytes()
        yield store


@pytest.fixture
def signed_in(store, setenv):
    setenv(AWS_ENDPOINT_URL=store.url, AWS_ACCESS_KEY_ID="usual", AWS_SECRET_ACCESS_KEY=SECRET)
    return store


def every_reader_reads(href):
    assert read_range(href, Access(), 0, 2).data == b"II"
    assert storage_path(href).read()[:2] == b"II"
    with rasterio.Env(**Access().options(href)), rasterio.open(gdal_path(href)) as file:
        np.testing.assert_array_equal(file.read(1), VALUES)


def write_profile(folder, name, key_id, settings=""):
    title = name if name == "default" else f"profile {name}"
    (folder / "config").write_text(f"[{title}]\n{settings}\n")
    keys = f"aws_access_key_id = {key_id}\naws_secret_access_key = {SECRET}\n"
    (folder / "credentials").write_text(f"[{name}]\n{keys}")


@pytest.mark.parametrize("name", ["default", "work"])
def test_a_profile_gives_keys_region_and_endpoint(store, setenv, tmp_path, name):
    write_profile(tmp_path, name, "mine", f"region = eu-west-2\nendpoint_url = {store.url}")
    if name != "default":
        setenv(AWS_PROFILE=name)
    store.key_id = "mine"
    every_reader_reads(store.href)
    storage_path(f"s3://{store.name}/out").write(b"1")
    assert all("/eu-west-2/" in request["authorization"] for request in store.seen)


def test_a_profile_that_runs_a_program(store, setenv, tmp_path, monkeypatch):
    keys = {"Version": 1, "AccessKeyId": "made", "SecretAccessKey": SECRET, "SessionToken": "t"}
    (tmp_path / "keys.py").write_text(f"print({json.dumps(keys)!r})")
    (tmp_path / "config").write_text(
        f"[profile p]\ncredential_process = {sys.executable} {tmp_path / 'keys.py'}\n"
        f"services = own\n[services own]\ns3 =\n  endpoint_url = {store.url}\n"
    )
    setenv(AWS_PROFILE="p")
    store.key_id = "made"
    every_reader_reads(store.href)
    assert {request["x-amz-security-token"] for request in store.seen} == {"t"}
    monkeypatch.setitem(sys.modules, "botocore.session", None)
    with pytest.raises(RefusedError, match="pip install botocore"):
        Access().options(store.href)


@pytest.mark.parametrize("variable", ["AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"])
def test_one_bucket_has_its_own_profile_and_endpoint(store, setenv, tmp_path, variable):
    write_profile(tmp_path, "own", "own")
    store.key_id = "own"
    (table := tmp_path / "buckets.toml").write_text(
        f'["s3://{store.name}"]\nprofile = "own"\nendpoint = "{store.url}"'
    )
    with Store() as usual:
        usual.key_id, usual.objects = (
            "usual",
            {f"{store.name}x/a.tif": store.objects[store.href[5:]]},
        )
        setenv(AWS_ACCESS_KEY_ID="usual", AWS_SECRET_ACCESS_KEY=SECRET, AWS_SESSION_TOKEN="t")
        setenv(STORMGRID_BUCKETS=table, **{variable: usual.url})
        every_reader_reads(store.href)
        assert not usual.seen
        every_reader_reads(f"s3://{store.name}x/a.tif")
    assert not any(request.get("x-amz-security-token") for request in store.seen)


def test_one_bucket_is_anonymous(signed_in, setenv):
    setenv(STORMGRID_BUCKETS=f'"s3://{signed_in.name}" = {{anonymous = true}}')
    every_reader_reads(signed_in.href)
    assert not any("authorization" in request for request in signed_in.seen)


def test_gdals_names_for_an_endpoint(store, setenv):
    setenv(AWS_S3_ENDPOINT=store.url[7:], AWS_HTTPS="NO", AWS_NO_SIGN_REQUEST="YES")
    every_reader_reads(store.href)


@pytest.mark.parametrize(
    ("href", "catalog"),
    [("s3://usgs-landsat/a", None), ("s3://b/a", "earth-search"), ("s3://b/a", "usgs-landsatlook")],
)
def test_the_outputs_endpoint_does_not_move_a_built_in_catalog(signed_in, setenv, href, catalog):
    """Only the settings are looked at. Nothing is sent."""
    access = find_profile(catalog).access(True) if catalog else Access()
    location = locate(href, access.catalog_options)
    assert (location.endpoint, location.region) == (None, "us-west-2")
    assert "AWS_ENDPOINT_URL" in location.overruled
    assert access.gdal_config(href)["AWS_S3_ENDPOINT"] == "s3.amazonaws.com"
    setenv(STORMGRID_BUCKETS=f'"{location.bucket}" = {{endpoint = "{signed_in.url}"}}')
    assert locate(href, access.catalog_options).endpoint == signed_in.url


@pytest.mark.parametrize(
    "variables",
    [
        {"AZURE_STORAGE_ACCOUNT": "acc", "AZURE_STORAGE_ACCOUNT_KEY": "a2V5"},
        {"AZURE_STORAGE_ACCOUNT_NAME": "acc", "AZURE_STORAGE_ACCESS_KEY": "a2V5"},
        {"AZURE_STORAGE_CONNECTION_STRING": "AccountName=acc;AccountKey=a2V5;BlobEndpoint={url}"},
    ],
)
def test_each_of_azures_names(store, setenv, variables):
    setenv(AZURE_STORAGE_ENDPOINT=store.url)
    setenv(**{name: value.format(url=store.url) for name, value in variables.items()})
    every_reader_reads(f"az://{store.name}/a.tif")
    assert all(request["authorization"].startswith("SharedKey acc:") for request in store.seen)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('"s3://b" = {regoin = "x"}', "Did you mean 'region'"),
        ('"s3://b/folder" = {region = "x"}', "whole bucket"),
        ('"s3://b" = {anonymous = "yes"}', "true or false"),
        ('"s3://b" = {endpoint = "localhost"}', "http"),
        ('"s3://b" = {profile = "absent"}', "no AWS profile 'absent'"),
        ('["s3://b"', "not valid TOML"),
        ("absent.toml", "cannot be read"),
    ],
)
def test_mistaken_settings(setenv, table, words):
    setenv(STORMGRID_BUCKETS=table)
    with pytest.raises(InputError, match=words):
        locate("s3://b/a.tif")


def test_no_credentials(store, setenv):
    setenv(AWS_ENDPOINT_URL=store.url)
    with pytest.raises(RefusedError, match="anonymous = true"):
        read_range(store.href, Access(), 0, 2)
    assert not store.seen


def test_a_buckets_region_is_found_or_its_setting_named(signed_in):
    signed_in.region, signed_in.states_region = "eu-north-1", False
    with pytest.raises(RefusedError, match="Set `region`"):
        read_range(signed_in.href, Access(), 0, 2)
    signed_in.states_region = True
    every_reader_reads(signed_in.href)
    signed_in.seen.clear()
    assert version_of(signed_in.href, Access())
    assert len(signed_in.seen) == 1


@pytest.mark.parametrize(
    ("refusal", "kind"),
    [
        ((503, "SlowDown"), Busy),
        ((429, "TooManyRequests"), Busy),
        ((400, "RequestTimeout"), Busy),
        ((404, "NoSuchKey"), AbsentError),
        ((404, "NoSuchBucket"), RefusedError),
        ((403, "AccessDenied"), RefusedError),
        ((400, "ExpiredToken"), RefusedError),
    ],
)
def test_one_attempt_tells_outage_absence_and_refusal_apart(signed_in, refusal, kind):
    signed_in.refusal = refusal
    with pytest.raises(kind):
        read_range(signed_in.href, Access(), 0, 2)
    assert len(signed_in.seen) == 1


def test_a_write_waits_out_an_outage(signed_in):
    signed_in.down_until = time.monotonic() + 1.5
    with pytest.raises(Busy):
        read_range(signed_in.href, Access(), 0, 2)
    storage_path(f"s3://{signed_in.name}/out").write(b"1")
    assert signed_in.objects[f"{signed_in.name}/out"] == b"1"


def test_a_denied_probe_is_absence_only_where_listing_is_denied_too(signed_in):
    signed_in.lists = False
    absent = ObjectPath(f"s3://{signed_in.name}/absent")
    assert not absent.exists()
    with pytest.raises(RefusedError, match="s3:ListBucket"):
        absent.read()
    signed_in.key_id = "another"
    with pytest.raises(RefusedError, match="credentials are wrong"):
        absent.exists()


def test_a_run_from_a_billed_bucket_that_cannot_be_listed(signed_in, setenv, town, caplog):
    rain = write_raster(town.folder / "rain.tif", np.full(town.shape, 900, np.float32))
    local = stormgrid.run(town.map_pipeline(loads={"rainfall_mm": "rain.tif"})).record
    for path in (town.labels, rain):
        signed_in.objects[f"{signed_in.name}/{path.name}"] = path.read_bytes()
    signed_in.lists, signed_in.bills = False, True
    bucket = f"s3://{signed_in.name}"
    changes = {"loads": {"rainfall_mm": f"{bucket}/rain.tif"}, "output": {"path": "remote"}}
    with pytest.raises(StormgridError, match="requester_pays = true") as refused:
        stormgrid.run(town.map_pipeline(f"{bucket}/labels.tif", **changes))
    assert "damaged" not in str(refused.value)

    setenv(STORMGRID_BUCKETS=f'"{bucket}" = {{requester_pays = true}}')
    with caplog.at_level(logging.DEBUG):
        run = stormgrid.run(town.map_pipeline(f"{bucket}/labels.tif", **changes))
    assert run.record["TSS_kg"] == local["TSS_kg"]
    assert SECRET not in caplog.text
    written = (path for path in (town.folder / "remote").rglob("*") if path.is_file())
    assert not any(SECRET.encode() in path.read_bytes() for path in written)


def test_watersheds_in_a_billed_bucket_that_cannot_be_listed(signed_in, setenv, town):
    signed_in.objects[f"{signed_in.name}/basins.gpkg"] = town.basins.read_bytes()
    signed_in.lists, signed_in.bills, signed_in.region = False, True, "eu-north-1"
    pipeline = town.map_pipeline(area={"watersheds": f"s3://{signed_in.name}/basins.gpkg"})
    with pytest.raises(StormgridError, match="requester_pays = true"):
        stormgrid.run(pipeline)
    setenv(AWS_REQUEST_PAYER="requester")
    # In a process of its own: pyogrio holds the GIL while it waits for the server.
    command = [sys.executable, "-m", "stormgrid", "run", pipeline, "--dry-run"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stderr


def test_new_keys_change_no_cache_key(signed_in, setenv):
    before = cache_key(open_raster(signed_in.href, "map"))
    setenv(AWS_ACCESS_KEY_ID="new", AWS_SECRET_ACCESS_KEY="new")
    assert cache_key(open_raster(signed_in.href, "map")) == before
