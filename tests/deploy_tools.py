"""`make check-deploy`: the manifests go to a Kubernetes API server, and the compose file to Compose.

Its argument is a folder with etcd, kube-apiserver, kubectl and docker-compose. No container is run.
"""

import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import trustme

from servers import free_port, until

DEPLOY = Path(__file__).parent.parent / "deploy"


def check(name, command, text, spoilings):
    """The tool must accept the text without a warning, and refuse it with each of these replacements."""
    accepted = command(text)
    assert (accepted.returncode, accepted.stderr) == (0, ""), accepted.stderr
    for old, new in spoilings:
        assert old in text
        assert command(text.replace(old, new)).returncode, f"{name}: {new} was accepted"
    print(f"{name}: accepted, and {len(spoilings)} spoilt copies refused")


def check_compose(tools):
    command = [
        tools / "docker-compose",
        "--project-directory",
        DEPLOY / "compose",
        "-f",
        "-",
        "config",
        "--quiet",
    ]
    environment = os.environ | dict.fromkeys(["READ_TOKEN", "WRITE_TOKEN", "GRAFANA_PASSWORD"], "x")

    def config(text):
        return subprocess.run(command, input=text, env=environment, capture_output=True, text=True)

    spoilings = ("cap_drop:", "cap_dorp:"), ("secrets: [read-token]", "secrets: [other]")
    check("compose.yml", config, (DEPLOY / "compose" / "compose.yml").read_text(), spoilings)


def check_kubernetes(tools, folder, stack):
    def start(*command):
        process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)

    store, peers, port = f"http://127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}", free_port()
    start(
        *(tools / "etcd", f"--data-dir={folder}/etcd", f"--initial-cluster=default={peers}"),
        *(f"--listen-client-urls={store}", f"--advertise-client-urls={store}"),
        *(f"--listen-peer-urls={peers}", f"--initial-advertise-peer-urls={peers}"),
    )
    authority, token, key = trustme.CA(), secrets.token_hex(), folder / "server.pem"
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(key)
    (folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    start(
        *(tools / "kube-apiserver", f"--etcd-servers={store}", f"--secure-port={port}"),
        *("--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", "--endpoint-reconciler-type=none"),
        *(
            f"--tls-cert-file={key}",
            f"--tls-private-key-file={key}",
            f"--token-auth-file={folder}/tokens.csv",
        ),
        *(f"--service-account-key-file={key}", f"--service-account-signing-key-file={key}"),
        *(f"--service-account-issuer=https://127.0.0.1:{port}", "--service-cluster-ip-range=10.0.0.0/24"),
    )
    client = [
        tools / "kubectl",
        f"--kubeconfig={os.devnull}",
        f"--cache-dir={folder}/cache",
        f"--token={token}",
    ]
    client += [f"--server=https://127.0.0.1:{port}", f"--certificate-authority={folder}/ca.pem"]

    def kubectl(*arguments, text=None):
        return subprocess.run([*client, *arguments], input=text, capture_output=True, text=True)

    def apply(text):
        return kubectl(
            "apply", "--dry-run=server", "--validate=strict", "--warnings-as-errors", "-f-", text=text
        )

    # Kubernetes' strictest standard for pods then applies.
    until(
        lambda: (
            not kubectl("label", "namespace/default", "pod-security.kubernetes.io/warn=restricted").returncode
        )
    )
    spoilings = (
        ("periodSeconds", "periodSecs"),
        ("mountPath: /grids", "mountPath: /secrets"),
        ("allowPrivilegeEscalation: false", "allowPrivilegeEscalation: true"),
    )
    check("gridrisk.yml", apply, (DEPLOY / "kubernetes" / "gridrisk.yml").read_text(), spoilings)


if __name__ == "__main__":
    check_compose(Path(sys.argv[1]))
    with tempfile.TemporaryDirectory() as name, ExitStack() as running:
        check_kubernetes(Path(sys.argv[1]), Path(name), running)
