"""Installed copies, replicas behind nginx, and the container's files."""

import importlib.util
import os
import re
import shutil
import struct
import subprocess
import sys
import sysconfig
from dataclasses import fields

import httpx
import kaldiio
import numpy as np
import pytest
import yaml

import in_process
from benchmarks.signals import encoded
from clients import ask_wyoming, utterance, with_wyoming
from evenvoice import Config
from evenvoice.engine.compiled import cache
from evenvoice.server.settings import Settings
from evenvoice_client import Audio, Reconnecting, Status, Stream
from support import ROOT, SAMPLE, Server, eventually, free_port, nginx, process, program, read_sample, spread_error


def run(*arguments, **options):
    done = subprocess.run([*map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_wheel_and_a_git_url_install_the_same_files_and_they_do_the_job(tmp_path, speech):
    """The dependencies come from this environment. The image's check installs them afresh."""
    clone, pip = tmp_path / "clone", [sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "--target"]
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".git", ".venv", "build", "__pycache__", ".*_cache"))
    git = [program("git"), "-C", clone, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in ("init", "add --all", "commit --message=test"):
        run(*git, *step.split())
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, clone)
    run(*pip, tmp_path / "wheel", next(tmp_path.glob("*.whl")))
    run(*pip, tmp_path / "git", f"git+{clone.as_uri()}")
    shutil.rmtree(clone)

    def files(folder):
        return {
            path.relative_to(folder): path.read_bytes()
            for path in folder.glob("evenvoice*/**/*")
            if path.is_file() and "dist-info" not in str(path)
        }

    assert files(tmp_path / "wheel") == files(tmp_path / "git")
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path / "wheel"), sysconfig.get_path("purelib")])}
    env["NUMBA_CACHE_DIR"] = str(cache.folders()[0])  # The same sources have the same kernels.
    alone = [sys.executable, "-S"]  # Without site, the checkout's editable install is out of sight.
    with Server(tmp_path, env=env, program=[*alone, tmp_path / "wheel/bin/evenvoice"]) as installed:
        assert installed.http.get("/page/sample.flac").content == SAMPLE.read_bytes()
        run(
            *alone,
            tmp_path / "wheel/bin/evenvoice-mic",
            "--url",
            installed.url,
            "--file",
            SAMPLE,
            "-o",
            tmp_path / "out.npy",
            env=env,
        )
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), process(speech).features)


def shipped_nginx(folder, *replicas):
    site, port = (ROOT / "docker/nginx.conf").read_text(), free_port()
    for stated, actual in zip((8000, 8001, 8002), (port, *replicas), strict=True):
        site = re.sub(rf":{stated}\b", f":{actual}", site)
    return nginx(folder, site, port)


def test_nginx_resends_only_what_a_stopping_replica_refused_and_logs_no_key(tmp_path, server):
    """One replica's upstream fails, and the other has PocketSphinx, which would answer a request that was resent."""
    port, files = free_port(), {"file": SAMPLE.read_bytes(), "state": b""}
    with (
        with_wyoming(tmp_path, "--upstream", f"http://127.0.0.1:{port}/v1") as failing,
        shipped_nginx(tmp_path, failing.port, server.port) as url,
        httpx.Client(trust_env=False, timeout=60) as client,
    ):
        answers = [client.post(f"{url}/v1/transcribe", content=encoded(read_sample()[:24000])) for _ in range(2)]
        assert sorted((a.status_code, "cannot be reached" in a.text) for a in answers) == [(200, False), (503, True)]

        def stop_and_post():
            eventually(lambda: failing.metric("evenvoice_streams"))
            failing.process.terminate()
            eventually(lambda: failing.status("/readyz") == 503)
            for _ in range(2):
                assert client.post(f"{url}/v1/normalize?api_key=sesame", files=files).headers["Evenvoice-State"]
            assert failing.http.post("/v1/normalize", files=files).status_code == 503

        ask_wyoming(failing, [*utterance(read_sample())[:9], stop_and_post], 0)  # The utterance keeps it draining.
        assert '"status": 502' in failing.log
    assert "sesame" not in (tmp_path / "nginx.log").read_text()


def test_a_stream_goes_on_with_the_other_replica_behind_nginx(tmp_path, speech):
    x, half = np.tile(speech, 3), 2 * len(speech) + 12345
    with (
        Server(tmp_path) as a,
        Server(tmp_path) as b,
        shipped_nginx(tmp_path, a.port, b.port) as url,
        Stream(url, sample_rate=16000, output="audio") as stream,
    ):
        stopped = next(replica for replica in (a, b) if replica.metric("evenvoice_streams"))
        stream.send(x[:half])
        eventually(lambda: stopped.metric("evenvoice_audio_seconds_total") == pytest.approx(half / 16000))
        assert stopped.stop() == 0
        stream.send(x[half:])
        stream.end()
        events = list(stream)
    wanted, heard = process(x, audio=True), np.concatenate([e.samples for e in events if isinstance(e, Audio)])
    assert spread_error(heard / 32768, wanted.audio) < 0.05  # One sample lost or doubled would be far more.
    moved = next(n for n, event in enumerate(events) if isinstance(event, Reconnecting))
    first = next(event for event in events[moved:] if isinstance(event, Status))
    assert first.warp == pytest.approx(wanted.warp[half // 160 + 20], abs=0.005)
    assert first.snr_db == pytest.approx(wanted.snr_db[half // 160 + 20], abs=1)


def test_kernels_are_chosen_by_what_the_cpu_can_run():
    spec = importlib.util.spec_from_file_location("launch", ROOT / "docker/launch.py")
    spec.loader.exec_module(launch := importlib.util.module_from_spec(spec))
    assert launch.runnable_targets("flags : sse4_2 avx avx2") == ["generic"]
    assert launch.runnable_targets("flags : avx2 bmi1 bmi2 f16c fma abm movbe") == ["x86-64-v3", "generic"]


def test_the_manifests_set_only_real_settings_and_leave_time_to_drain():
    pod = next(yaml.safe_load_all((ROOT / "docker/kubernetes.yaml").read_text()))["spec"]["template"]["spec"]
    variables = {each["name"]: each.get("value") for each in pod["containers"][0]["env"]}
    assert pod["terminationGracePeriodSeconds"] > 5 + 2 * float(variables["EVENVOICE_DRAIN_TIMEOUT"])
    uploads, body, seconds = (float(variables[f"EVENVOICE_MAX_{name}"]) for name in ("UPLOADS", "BODY_MB", "DURATION"))
    most = uploads * (body * 2**20 + seconds * 100 * 4 * (Config(preset="lhotse", bands=128, deltas=2).dim + 3))
    assert most < 2**30 * float(pod["containers"][0]["resources"]["requests"]["ephemeral-storage"].removesuffix("Gi"))
    for path in (ROOT / "docker").glob("compose*.yaml"):
        for service in yaml.safe_load(path.read_text())["services"].values():
            variables |= (own := service.get("environment", {}))
            assert "tmpfs" not in service
            assert not own or int(service["stop_grace_period"][:-1]) > 1 + 2 * own["EVENVOICE_DRAIN_TIMEOUT"]
    assert 1 + 2 * int(re.search(r"DRAIN_TIMEOUT=(\d+)", (ROOT / "docker/Dockerfile").read_text())[1]) < 10
    site, usual = (ROOT / "docker/nginx.conf").read_text(), Settings()
    assert 3600 * int(re.search(r"proxy_read_timeout (\d+)h", site)[1]) > 2 * usual.max_duration
    assert f"client_max_body_size {usual.max_body_mb}m" in site and f"body_timeout {usual.idle_timeout}s" in site
    assert {name.removeprefix("EVENVOICE_").lower() for name in variables} <= {each.name for each in fields(Settings)}


def test_the_recognizer_recipes_run_as_typed(tmp_path, speech):
    page = (ROOT / "docs/recognizers.md").read_text()
    shutil.copy(SAMPLE, tmp_path / "speech.flac")
    (tmp_path / "data/test").mkdir(parents=True)
    (tmp_path / "data/test/wav.scp").write_text("u speech.flac\n")
    for line in re.findall(r"^evenvoice extract .*", page, re.MULTILINE):
        assert in_process.run(*line.split()[1:], cwd=tmp_path).returncode == 0
    archived = kaldiio.load_scp(str(tmp_path / "data/test/feats.scp"))["u"]
    np.testing.assert_array_equal(archived, process(speech, preset="kaldi", cmn=False).features)
    mfcc_0_d_a_z = 6 + 0o20000 + 0o400 + 0o1000 + 0o4000
    assert (tmp_path / "mfcc/u.htk").read_bytes()[:12] == struct.pack(">iihH", len(archived), 100000, 156, mfcc_0_d_a_z)
