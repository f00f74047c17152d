"""Headless Chromium, driven through its DevTools pipe."""

import base64
import contextlib
import fcntl
import itertools
import json
import os
import select
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from tests.harness import wait_until

PATIENCE_S = 60
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--no-proxy-server", "--remote-debugging-pipe"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1240,1100",
)


def find_chromium() -> str | None:
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


class Browser:
    """One tab. `events` gathers what the browser reports: requests, exceptions and log entries."""

    def __init__(self, commands: int, answers: int) -> None:
        self.events: list[dict] = []
        self._commands, self._answers, self._unread = commands, answers, b""
        self._ids, self._session = itertools.count(1), {}
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **tab, flatten=True)
        for domain in ("Network", "Runtime", "Log"):
            self.call(f"{domain}.enable")

    def call(self, method: str, **parameters: object) -> dict:
        number = next(self._ids)
        command = {"id": number, "method": method, "params": parameters, **self._session}
        os.write(self._commands, json.dumps(command).encode() + b"\0")
        while (message := self._receive()).get("id") != number:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def evaluate(self, expression: str) -> object:
        outcome = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in outcome, outcome
        return outcome["result"].get("value")

    def each(self, selector: str, expression: str = "node.textContent") -> list:
        return self.evaluate(
            f"[...document.querySelectorAll({json.dumps(selector)})].map(node => {expression})"
        )

    def wait_for(self, selector: str, text: str = "") -> None:
        wait_until(
            lambda: any(text in found for found in self.each(selector)), f"{selector} {text}", PATIENCE_S
        )

    def reported(self, method: str) -> list[dict]:
        return [event["params"] for event in self.events if event.get("method") == method]

    def screenshot(self, path: Path) -> None:
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))

    def _receive(self) -> dict:
        while b"\0" not in self._unread:
            assert select.select([self._answers], [], [], PATIENCE_S)[0], "the browser does not answer"
            chunk = os.read(self._answers, 1 << 20)
            assert chunk, "the browser has gone"
            self._unread += chunk
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)


@contextlib.contextmanager
def open_browser(profile: Path) -> Iterator[Browser]:
    with contextlib.ExitStack() as stack:
        (its_input, commands), (answers, its_output) = os.pipe(), os.pipe()
        # Chromium wants its ends as descriptors 3 and 4, so they must not have those numbers yet.
        ends = [fcntl.fcntl(end, fcntl.F_DUPFD_CLOEXEC, 10) for end in (its_input, its_output)]
        command = ["bash", "-c", f'exec "$@" 3<&{ends[0]} 4>&{ends[1]}', "-", find_chromium(), *FLAGS]
        command += [f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        process = subprocess.Popen(
            command, pass_fds=ends, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        for end in (its_input, its_output, *ends):
            os.close(end)
        stack.callback(process.kill)
        stack.callback(process.wait, PATIENCE_S)
        stack.callback(os.close, answers)
        stack.callback(os.close, commands)  # which tells it to exit
        yield Browser(commands, answers)
