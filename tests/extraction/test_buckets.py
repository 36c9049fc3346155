"""Collections in a bucket, on a real S3 server on loopback."""

import os
import shutil
import threading
import uuid
from types import SimpleNamespace

import pandas as pd
import pytest
from tacet_demucs.flows.config.project import configure

from datasets_catalog.base.errors import DataError
from datasets_catalog.unlabeled import remote
from datasets_catalog.workers.pool import Workers, workers
from tests.extraction.support import by_name, files_of, label_with, mine, table, write_song

s3fs = pytest.importorskip("s3fs")
moto_server = pytest.importorskip("moto.server")
pytestmark = pytest.mark.slow

SECRET = "dummy-secret-7f3a"
REFUSAL = b"<Error><Code>%s</Code><Message>Not now</Message></Error>"


@pytest.fixture(scope="module")
def server():
    """It notes each request, and answers with an error those that hold a text of `faults`."""
    from werkzeug.serving import make_server

    state = SimpleNamespace(requests=[], faults={})
    s3 = moto_server.create_backend_app("s3")

    def app(environ, respond):
        request = "{REQUEST_METHOD} {PATH_INFO}?{QUERY_STRING}".format(**environ)
        state.requests.append(request)
        for text, (status, code, times) in state.faults.items():
            if text in request and times:
                state.faults[text] = status, code, times - 1
                respond(status, [])
                return [] if request.startswith("HEAD") else [REFUSAL % code]
        return s3(environ, respond)

    listener = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=listener.serve_forever, daemon=True).start()
    environment = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{listener.port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_MAX_ATTEMPTS": "1",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in environment.items():
            patch.setenv(name, value)
        token = workers.set(pool := Workers())  # an older worker has another environment
        yield state
        pool.close()
        workers.reset(token)
    s3fs.S3FileSystem.clear_instance_cache()
    listener.shutdown()


@pytest.fixture
def bucket(server, album):
    """The album is under `url`."""
    server.faults.clear()
    system, root = s3fs.S3FileSystem(), f"s3://{uuid.uuid4().hex}"
    system.mkdir(root)
    for path in album.iterdir():
        system.pipe(f"{root}/my music/{path.name}", path.read_bytes())
    return SimpleNamespace(root=root, url=f"{root}/my music", put=system.pipe, remove=system.rm)


def test_the_same_music_gives_the_same_tracks_wherever_it_is_kept(
    bucket, music, detector, workspace, tmp_path
):
    archive = shutil.make_archive(tmp_path / "fma", "zip", music)
    (music / "list.m3u").write_text("#EXTM3U\na.flac\nb.flac\nc.flac\n")
    urls = pd.DataFrame({"url": [f"{bucket.url}/{name}.flac" for name in "abc"]})
    urls.to_csv(tmp_path / "urls.csv")
    bucket.put(f"{bucket.root}/fma.zip", (tmp_path / "fma.zip").read_bytes())
    bucket.put(f"{bucket.url}/list.m3u", (music / "list.m3u").read_bytes())
    places = [archive, music / "list.m3u", tmp_path / "urls.csv", bucket.url]
    places += [f"{bucket.root}/fma.zip", f"{bucket.url}/list.m3u"]
    mine(workspace, music, detector)
    ids = by_name(workspace, "track_id")
    expected = table(workspace, "excerpts").drop(columns="path")
    for number, place in enumerate([*places, music / "b.flac", f"{bucket.url}/b.flac"]):
        (workspace := tmp_path / str(number)).mkdir()
        mine(workspace, place, detector)
        if place in places:
            assert by_name(workspace, "track_id") == ids, place
            assert table(workspace, "excerpts").drop(columns="path").equals(expected), place
        else:
            assert by_name(workspace, "track_id") == {"b.flac": ids["b.flac"]}, place


def test_only_changed_objects_are_fetched(server, bucket, workspace, detector, album, tmp_path):
    mine(workspace, bucket.url, detector)
    bucket.put(f"{bucket.url}/a.flac", (album / "a.flac").read_bytes())
    bucket.put(f"{bucket.url}/b.flac", write_song(tmp_path / "b.flac", 9).read_bytes())
    bucket.remove(f"{bucket.url}/c.flac")
    server.requests.clear()
    changes = mine(workspace, bucket.url, detector)
    assert (changes.unchanged, changes.analysed, changes.missing) == (1, 1, 1)
    assert {r.rpartition("/")[2] for r in server.requests if ".flac" in r} == {"b.flac?"}


def test_a_listing_is_paged_and_a_lost_page_deletes_nothing(server, bucket, workspace, monkeypatch):
    monkeypatch.setattr(remote, "_PAGE_KEYS", 2)
    bucket.put(f"{bucket.url} 2/other.mp3", b"beside it")
    bucket.put(f"{bucket.url}/deep/é+%20#.mp3", b"sound")
    files = files_of(workspace, f"{bucket.url}/")
    assert len(files) == 4 and sum("continuation-token" in r for r in server.requests[-2:]) == 1
    with files[f"{bucket.url}/deep/é+%20#.mp3"].local_copy() as copy:
        assert copy.read_bytes() == b"sound"
    server.faults["continuation-token"] = "403 Forbidden", b"AccessDenied", 99
    with pytest.raises(DataError, match="nothing was changed: check its address and credentials"):
        files_of(workspace, bucket.url)


def test_a_busy_server_is_asked_again(server, bucket, workspace):
    server.faults["list-type"] = "503 Slow Down", b"SlowDown", 1
    assert len(files_of(workspace, bucket.url)) == 3 and server.faults["list-type"][2] == 0


def test_a_refusal_fails_its_file_and_an_outage_stops_the_run(server, bucket, workspace, detector):
    server.faults["b.flac"] = "502 Bad Gateway", b"BadGateway", 99
    with pytest.raises(DataError, match="when its storage answers"):
        mine(workspace, bucket.url, detector)
    server.faults["b.flac"] = "403 Forbidden", b"AccessDenied", 99
    assert mine(workspace, bucket.url, detector).statuses == {"ok": 2, "failed": 1}
    assert "cannot be fetched" in by_name(workspace, "error")["b.flac"]
    server.faults.clear()
    assert mine(workspace, bucket.url, detector, retry_failed=True).statuses == {"ok": 3}


def test_credentials_are_neither_stored_nor_logged(bucket, workspace, detector, caplog):
    caplog.set_level("DEBUG", "datasets_catalog")
    overrides = {"data.detector": detector}
    configure(workspace, preset="cpu", unlabeled=bucket.url, overrides=overrides)
    assert mine(workspace, bucket.url, detector).statuses == {"ok": 3}
    texts = [path.read_bytes() for path in workspace.rglob("*") if path.is_file()]
    texts += [caplog.text.encode(), table(workspace, "tracks").to_csv().encode()]
    assert any(bucket.url.encode() in text for text in texts)
    assert not any(SECRET.encode() in text for text in texts)


def test_a_bucket_is_labelled(bucket, workspace):
    assert label_with(workspace, bucket.url)["statuses"] == {"ok": 3}
    assert len(list(workspace.rglob("mixture.flac"))) == 3
