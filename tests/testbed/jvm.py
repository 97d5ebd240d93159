"""What runs on Java: Kafka with our plug-ins, and Keycloak. Maven fetches both."""

import functools
import os
import re
import shutil
import ssl
import subprocess
import warnings
from pathlib import Path

import certifi
from cryptography import x509
from cryptography.hazmat.primitives.serialization import NoEncryption, pkcs12

from tests.testbed import prebuilt
from tests.testbed.cache import cached, digest, run
from tests.testbed.processes import Failure

HERE = Path(__file__).parent
KEYCLOAK = "26.7.3"
QUICK_START = "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"


@functools.cache
def _machine_has_jdk():
    if not (shutil.which("java") and shutil.which("javac")):
        return False
    version = re.search(r'version "(\d+)', subprocess.run(["java", "-version"], capture_output=True, text=True).stderr)
    return bool(version) and int(version[1]) >= 17


def _prebuilt_jdk():
    if not prebuilt.AVAILABLE:
        hint = "apt install default-jdk-headless, or brew install openjdk"
        raise Failure(f"java is missing or too old: install a JDK, version 17 or later ({hint}).")
    return prebuilt.PACKAGES["openjdk"].folder() / "lib/jvm"


def program(name):
    """`java` or `javac`: the machine's if it is new enough, or else a prebuilt one."""
    return name if _machine_has_jdk() else _prebuilt_jdk() / "bin" / name


def environment():
    """What a script needs to find that same Java."""
    return {} if _machine_has_jdk() else {"JAVA_HOME": str(_prebuilt_jdk())}


def kafka_classpath():
    return _classpath("kafka", HERE / "java", "Apache Kafka (45 MB)", "Kafka's group authorizer")


def applications_classpath():
    return _classpath("applications", HERE / "java/applications", "Kafka Streams and Connect (35 MB)", "their clients")


def _classpath(name, project, downloaded, compiled):
    """The jars that a folder's pom.xml names, and the folder's sources compiled against them."""
    sources, pom = sorted(project.glob("*.java")), project / "pom.xml"
    javac = program("javac")

    def fetch(folder):
        shutil.copy(pom, folder)
        _maven(f"Downloading {downloaded}", folder, "dependency:copy-dependencies")

    def compile_sources(folder):
        command = [javac, *(f"-J{flag}" for flag in QUICK_START), "-proc:none", "--release", "17", "-cp", jars / "*"]
        run(f"Compiling {compiled}", "a few seconds", [*command, "-d", folder, *sources])

    jars = cached(f"{name}-{digest(pom)}", fetch)
    return f"{cached(f'{name}-plugins-{digest(pom, *sources)}', compile_sources)}{os.pathsep}{jars / '*'}"


def keycloak():
    """Keycloak's script, and a database that holds the realm. Building and importing are most of a first start."""
    realm = HERE / "keycloak-realm.json"

    def build(folder):
        artifact = f"-Dartifact=org.keycloak:keycloak-quarkus-dist:{KEYCLOAK}:tar.gz"
        _maven("Downloading Keycloak (176 MB)", folder, "dependency:copy", artifact)
        [archive] = folder.glob("*.tar.gz")
        subprocess.run(["tar", "-xzf", archive, "-C", folder, "--strip-components=1"], check=True)
        archive.unlink()
        run("Building Keycloak", "about a minute", [folder / "bin/kc.sh", "build", "--db=dev-file"], env=environment())

    def fill(folder):
        command = [script, "import", "--optimized", f"--file={realm}", keycloak_database(folder)]
        run("Importing Keycloak's realm", "about a minute", command, env=environment())

    script = cached(f"keycloak-{KEYCLOAK}", build) / "bin/kc.sh"
    return script, cached(f"keycloak-{KEYCLOAK}-realm-{digest(realm)}", fill)


def keycloak_database(folder):
    return f"--db-url=jdbc:h2:file:{folder}/keycloak;NON_KEYWORDS=VALUE"


def _maven(title, folder, *words):
    """Maven knows where its repository is, and follows the user's mirrors and proxies."""
    if not (maven := shutil.which("mvn")):
        if not prebuilt.AVAILABLE:
            raise Failure("mvn is missing: install Maven (apt install maven, or brew install maven).")
        maven = prebuilt.PACKAGES["maven"].folder() / "bin/mvn"
    options = [*QUICK_START]
    if not _machine_has_jdk():
        (folder / "trusted.p12").write_bytes(_machine_truststore())
        options.append("-Djavax.net.ssl.trustStore=trusted.p12")
    env = environment() | {"MAVEN_OPTS": " ".join([*options, os.environ.get("MAVEN_OPTS", "")])}
    in_parallel = "-Daether.dependencyCollector.impl=bf", "-Dmaven.artifact.threads=8"
    command = [maven, "--batch-mode", *in_parallel, *words, f"-DoutputDirectory={folder}"]
    run(title, "under a minute", command, cwd=folder, env=env)


def _machine_truststore():
    """The CAs that this machine trusts. The prebuilt JDK has its own list, which lacks that of a company's proxy."""
    bundle = Path(ssl.get_default_verify_paths().cafile or certifi.where())
    with warnings.catch_warnings(action="ignore"):  # some old roots have a serial number of zero
        authorities = x509.load_pem_x509_certificates(bundle.read_bytes())
    named = [pkcs12.PKCS12Certificate(one, f"ca-{number}".encode()) for number, one in enumerate(authorities)]
    return pkcs12.serialize_java_truststore(named, NoEncryption())
