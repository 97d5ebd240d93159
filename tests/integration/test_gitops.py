"""What Flux, Argo CD and Kustomize make of our objects, and the example repository."""

import json
import os
import shutil
import subprocess

import yaml

from gbac.resources.objects import KINDS
from tests.audit_events import decision, lines, login
from tests.integration.command import gbac
from tests.manifests import acl, allow, assertion, binding, check, group_acl, manifest, with_metadata
from tests.testbed import tools
from tests.testbed.cluster import ROOT

EXAMPLE = ROOT / "examples/repository"
SCRIPTS = yaml.safe_load((ROOT / "examples/argocd/health.yaml").read_text())["data"]


def health(body):
    """The verdicts of Flux's kstatus and of our script for Argo CD, and the script's message."""
    script = SCRIPTS[f"resource.customizations.health.gbac.dev_{body['kind']}"]
    said = subprocess.check_output([tools.health_judge(), script], input=json.dumps(body), text=True)
    flux, argo, message = said.split(" ", 2)
    assert message.strip() not in ("", "nil")
    return flux, argo


def test_argo_cd_has_a_script_for_every_kind():
    assert {name.rpartition("_")[2] for name in SCRIPTS} == KINDS.keys()


def test_an_expired_object_is_healthy():
    ready = {"type": "Ready", "status": "True", "reason": "Expired", "message": "the access has ended"}
    body = with_metadata(manifest("UserACL", "a", user="u", acls=[], expiresAt="2020-01-01T00:00:00Z"), generation=1)
    assert health(body | {"status": {"observedGeneration": 1, "conditions": [ready]}}) == ("Current", "Healthy")


def test_flux_and_argo_cd_judge_each_state(world):
    def judged(body, reason):
        world.submit(body)
        world.wait(body, reason)
        return health(world.get(body))

    def unseen(method, path, body):
        """As it is stored, before the operator has looked."""
        return health(world.cluster.call(method, f"{path}?dryRun=All", body).json())

    body, path = group_acl("a", "g", allow("t")), "/apis/gbac.dev/v1alpha1/namespaces/default/groupacls"
    assert unseen("POST", path, body) == ("InProgress", "Progressing")
    assert judged(body, "InSync") == health(world.get(world.connection)) == ("Current", "Healthy")
    edited = world.get(body) | {"spec": body["spec"] | {"group": "h"}}
    assert unseen("PUT", f"{path}/a", edited) == ("InProgress", "Progressing")
    assert judged(binding("b", "absent", "Group:g"), "RoleNotFound") == ("InProgress", "Progressing")
    assert judged(assertion("c", check("c", ["g"], "t", "denied")), "CheckFailed") == ("InProgress", "Degraded")
    with world.webhook_off():
        assert judged(group_acl("d", "g", allow("s", type="subject")), "Unsupported") == ("Failed", "Degraded")
    world.connect("Observing", mode="Observe")
    assert judged(group_acl("e", "g", allow("u")), "Observing") == ("InProgress", "Suspended")
    assert health(world.cluster.call("DELETE", f"{path}/a").json()) == ("Terminating", "Progressing")


def test_the_example_converges_under_flux_and_then_shows_no_drift(world):
    def flux(*bodies):
        user = "system:serviceaccount:flux-system:kustomize-controller"
        command = [tools.flux_applier(), world.cluster.folder / "kubeconfig", user]
        return subprocess.check_output(command, input=yaml.safe_dump_all(bodies), text=True)

    built = subprocess.check_output([tools.binary("kustomize"), "build", EXAMPLE], text=True)
    assert built == world.kubectl("kustomize", EXAMPLE).stdout  # which the example's CI step uses
    bodies = list(yaml.safe_load_all(built))
    (connection,) = (body for body in bodies if body["kind"] == "ClusterConnection")
    del connection["spec"]["redpanda"]
    connection["spec"]["kafka"] = world.target.spec
    world.delete(world.connection)
    flux(connection)  # until the webhook has seen its warnOnlyFor, Flux would have to retry
    world.wait(connection)
    flux(*bodies)
    for body in bodies:
        if body["kind"] != "Namespace":
            world.wait(body)
            assert health(world.get(body)) == ("Current", "Healthy")
    # The binding found its Role, though a namePrefix renamed that.
    assert acl("User:payments-service", "payments.", "Write")._replace(pattern="prefixed") in world.grants()
    assert flux(*bodies).count("unchanged") == len(bodies)
    diff = "diff", "--server-side", "--field-manager=kustomize-controller", "-f-"
    assert world.kubectl(*diff, stdin=yaml.safe_dump_all(bodies)).stdout == ""


def test_a_new_team_is_one_folder_and_each_environment_has_its_own_groups(cluster, tmp_path, monkeypatch):
    def writers(environment, topic):
        answer = gbac(cluster, "who-can", "write", f"topic/{topic}", "-k", tmp_path / "overlays" / environment).answer
        return [row["principal"] for row in answer["allowed"]]

    monkeypatch.setenv("PATH", cluster.search_path(), prepend=os.pathsep)
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    for file in shutil.copytree(EXAMPLE / "teams/analytics", tmp_path / "teams/ads").iterdir():
        file.write_text(file.read_text().replace("analytics", "ads").replace("Data Engineers", "advertisers"))
    with (tmp_path / "teams/kustomization.yaml").open("a") as teams:
        teams.write("  - ads\n")
    for environment in ("dev", "prod"):
        assert gbac(cluster, "check", "-k", tmp_path / "overlays" / environment).answer["findings"] == []
    assert writers("prod", "ads.clicks") == ["Group:advertisers"]
    assert writers("prod", "analytics.clicks") == ["Group:Data Engineers"]
    assert writers("dev", "analytics.clicks") == ["Group:analytics-developers"]


def test_the_examples_ci_step_shows_a_gain_and_fails_on_a_broken_guarantee(cluster, tmp_path):
    def ci(file, old, new):
        (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
        env = os.environ | {"PATH": cluster.search_path() + os.pathsep + os.environ["PATH"]}
        env["AUDIT_LOG"] = str(log)
        return subprocess.run(["./ci.sh", tree], cwd=tmp_path, env=env, capture_output=True, text=True)

    read = decision("ann", "fetch", "topic/analytics.clicks", acl("RedpandaRole:analytics.engineers", "*"))
    (log := tmp_path / "audit.log").write_text(lines([login("ann", "Data Engineers"), read]))
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    for words in (["init", "--quiet"], ["add", "."], ["write-tree"]):
        tree = subprocess.check_output(["git", *words], cwd=tmp_path, text=True).strip()
    done = ci("teams/analytics/access.yaml", "Data Engineers", "Analysts")
    assert done.returncode == 0 and "Group:Analysts" in done.stdout, done
    assert '- user "ann"' in done.stdout
    done = ci("teams/payments/access.yaml", "payments-service", "intern")
    assert done.returncode == 1 and "only-the-service-writes-payments" in done.stderr, done
