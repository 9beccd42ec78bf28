import base64
import json
import os
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager

import pytest


def require_chromium():
    if not shutil.which("chromium"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no chromium")


def _command(profile):
    quiet = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-sync"]
    quiet += ["--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    quiet += ["--no-sandbox"] * (os.geteuid() == 0)
    return ["chromium", "--headless", *quiet, f"--user-data-dir={profile}"]


def rendered(url, *options):
    """The page's DOM once its scripts have run for a moment."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [*_command(profile), "--virtual-time-budget=300", *options, "--dump-dom", url]
        return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout


class Tab:
    """A tab of Chromium, driven by the DevTools protocol over pipes. It keeps the page's errors and requests."""

    def __init__(self, process):
        self.process, self.session, self.sent, self.unread = process, {}, 0, b""
        self.errors, self.requests = [], []
        target = self.ask("Target.createTarget", url="about:blank")
        self.session = {"sessionId": self.ask("Target.attachToTarget", **target, flatten=True)["sessionId"]}
        for domain in ("Runtime", "Network", "Page"):
            self.ask(f"{domain}.enable")
        self.ask("Emulation.setDeviceMetricsOverride", width=1060, height=900, deviceScaleFactor=1, mobile=False)

    def ask(self, method, **params):
        self.sent += 1
        self.process.stdin.write(
            json.dumps({"id": self.sent, "method": method, "params": params} | self.session).encode()
        )
        self.process.stdin.write(b"\0")
        self.process.stdin.flush()
        while True:
            while b"\0" not in self.unread:
                more = self.process.stdout.read1(1 << 20)
                assert more, "Chromium has ended"
                self.unread += more
            text, _, self.unread = self.unread.partition(b"\0")
            message = json.loads(text)
            if message.get("id") == self.sent:
                return message["result"]
            if message.get("method") in ("Runtime.exceptionThrown", "Page.javascriptDialogOpening"):
                self.errors.append(message["params"])
            if message.get("method") == "Network.requestWillBeSent":
                self.requests.append(message["params"]["request"]["url"][:200])

    def value(self, script):
        reply = self.ask("Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def wait_for(self, script):
        deadline_s = time.monotonic() + 60
        while not (found := self.value(script)):
            assert not self.errors, self.errors
            assert time.monotonic() < deadline_s, script
            time.sleep(0.05)
        return found

    def open(self, path):
        self.requests.clear()
        self.ask("Page.navigate", url=path.resolve().as_uri())
        self.wait_for("location.protocol === 'file:' && document.readyState === 'complete'")

    def drag(self, start, end):
        middle = [(a + b) / 2 for a, b in zip(start, end, strict=True)]
        steps = [("mouseMoved", start, 0), ("mousePressed", start, 1), ("mouseMoved", middle, 1)]
        for kind, (x, y), held in [*steps, ("mouseMoved", end, 1), ("mouseReleased", end, 0)]:
            self.ask("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", buttons=held, clickCount=1)

    def picture(self, path):
        height = self.value("document.documentElement.scrollHeight")
        clip = {"x": 0, "y": 0, "width": 1060, "height": height, "scale": 1}
        path.write_bytes(
            base64.b64decode(self.ask("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)["data"])
        )


@contextmanager
def tab():
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        # Chromium reads the protocol from descriptor 3, and answers on 4.
        command = [
            "sh",
            "-c",
            'exec "$@" 3<&0 4>&1 >/dev/null 2>&1',
            "sh",
            *_command(profile),
            "--remote-debugging-pipe",
        ]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            try:
                yield Tab(process)
            finally:
                process.terminate()
