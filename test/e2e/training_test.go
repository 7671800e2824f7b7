package e2e

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

const jobsManifest = `
[training.one]
IMAGE
command = ["sh", "-c", "echo $(hostname) $RANK/$WORLD_SIZE $NVIDIA_VISIBLE_DEVICES from $YOQ_RESUME_FROM; mkdir -p $YOQ_CHECKPOINT_DIR/step_9 $YOQ_CHECKPOINT_DIR/ckpt-10; exec sleep 600"]
gpus = 2
gpu_type = "a100"
volumes = ["saved:/saved"]
checkpoint.path = "/saved/one"
fault_tolerance = { spare_ranks = 1, max_restarts = 1 }

[training.two]
IMAGE
command = ["sleep", "600"]
gpus = 3

[training.three]
IMAGE
command = ["sleep", "600"]
gpus = 3

[training.huge]
IMAGE
gpus = 5

[training.brief]
IMAGE
command = ["sh", "-c", "exit $((RANK == 7))"]
ranks = 8
fault_tolerance.auto_restart = false

[training.unready]
IMAGE
ranks = 1
data = { dataset = "none", preprocessing = "echo spoilt; exit 3" }`

func TestTrainingOnOneHost(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		d := installDriver(t, h)
		writeManifest(t, h, jobsManifest)
		await := func(pattern string, args ...string) {
			t.Helper()
			eventuallyMatches(h, pattern, "yoq", append([]string{"train"}, args...)...)
		}
		h.Yoq("up", "-d")
		d.refuses("4 of the 5 GPUs", "train", "start", "huge")
		h.Try(h.Command("yoq", "train", "start", "brief")) // Its ranks are looked at while they end.
		await(`failed +8 +0 +0 +- +rank 7 exited with status 1`, "status", "brief")
		h.Try(h.Command("yoq", "train", "start", "unready"))
		await(`failed .* preprocessing exited with status 3`, "status", "unready")
		d.prints("^spoilt\n", "train", "logs", "unready", "--setup")

		d.prints(`one +running +2 +2 +0`, "train", "start", "one")
		await(`^one-rank-1 1/2 GPU-u3 from\n`, "logs", "one", "--rank", "1")
		d.refuses("job one is running", "train", "start", "one")
		d.refuses("only one that is paused", "train", "resume", "one")
		d.refuses("in use by app-one-spare-0", withGPUs("device=2", "true")...)
		d.prints(`two +pending .* 1 of the 3 GPUs`, "train", "start", "two")
		d.prints(`three +pending`, "train", "start", "three")
		d.prints(`"active_training_jobs": 3,.*"failed_training_jobs": 3,.*"paused_training_jobs": 0`, "status", "--app", "--json")
		h.Yoq("up", "-d") // It leaves jobs alone.

		t.Log("a rank dies with its GPU, and the monitor too")
		h.Kill(unix.SIGKILL, "yoq-monitor")
		d.write("state/double3", "1")
		h.Yoq("kill", "app-one-rank-1")
		await(`running +2 +2 +1 +/saved/one/ckpt-10 +rank 1 exited with status 137`, "status", "one")
		await(`^one-rank-1 1/2 GPU-u[12] from /saved/one/ckpt-10\n`, "logs", "one", "--rank", "1")
		d.write("state/double3", "0")

		t.Log("of two jobs that wait for the same GPUs, one gets them all")
		d.prints(`paused`, "train", "pause", "one")
		eventuallyMatches(h, `(?s)^(app-two-rank-\d\n){3}$|^(app-three-rank-\d\n){3}$`, "yoq", "ps", "--format", "{{.Names}}")
		h.Yoq("train", "stop", "two")
		await(`running`, "status", "three")
		d.prints(`stopped`, "train", "stop", "three")

		d.prints(`running +2 +2 +1`, "train", "resume", "one")
		d.prints(`running +1 +1 +1`, "train", "scale", "one", "--gpus", "1")
		await(`^one-rank-0 0/1 `, "logs", "one")
		h.Yoq("kill", "app-one-rank-0")
		await(`failed +1 +1 +1 .* rank 0 exited`, "status", "one")

		s := startServe(t, h)
		s.expect(s.Token, "POST", "/apps/app/training/two/start", "", 200, `"training_job":"two","job_id":"\w+","state":"(running|pending)","gpus":3`)
		s.expect(s.Token, "GET", "/apps/app/training/one/logs?rank=0", "", 200, `^one-rank-0`)
		s.expect(s.Token, "GET", "/apps/app/training/one/logs?rank=7", "", 404, `ranks 0 to 0`)
		s.expect(s.Token, "POST", "/apps/app/training/two/scale", `{"gpus": -1}`, 400, `from 1 to`)
		s.expect(s.Token, "POST", "/apps/app/training/absent/stop", "", 404, `not found`)
		h.Yoq("down", "--volumes")
		d.refuses("not found", "train", "status", "two")
	})
}

func TestTrainingExample(t *testing.T) {
	testhost.Run(t, testhost.Config{Rootless: true, Offline: true}, func(t *testing.T, h *testhost.Host) {
		h.Output(exec.Command("cp", "-r", filepath.Join(h.Checkout, "examples/training")+"/.", h.Work))
		h.Yoq("pull", "-q", testhost.Python)
		h.Yoq("tag", testhost.Python, "python")
		h.Yoq("train", "start", "fit")
		eventuallyMatches(h, `completed +4 +0 +0 +/state/checkpoints/step_20`, "yoq", "train", "status", "fit")
		eventuallyMatches(h, `slope 2\.63`, "yoq", "train", "logs", "fit")
		h.Yoq("down", "--volumes")
	})
}

// TestTrainingSurvivesARank runs the example's program. With YOQ_TEST_TORCH it uses the host's own torch.
func TestTrainingSurvivesARank(t *testing.T) { testTrainingSurvivesARank(t, false) }

func testTrainingSurvivesARank(t *testing.T, rootless bool) {
	onCluster(t, func(t *testing.T, h *testhost.Host) {
		r := startCluster(t, h, 1, 0)
		r.join(rootless, rootless)
		r.join(rootless, rootless)
		r.awaitWell(3)
		h.Output(exec.Command("cp", filepath.Join(h.Checkout, "examples/training/train.py"), h.Work))
		image, volumes, backend := testhost.Python, "", ""
		if os.Getenv("YOQ_TEST_TORCH") != "" {
			image, volumes, backend = testhost.Debian, `"/usr:/usr:ro", "/etc/alternatives:/etc/alternatives:ro"`, "gloo"
		}
		var manifest string
		for name, stall := range map[string]int{"calm": 0, "troubled": 10} {
			h.Mkdir(filepath.Join(h.Work, name))
			manifest += fmt.Sprintf(`
				[training.%[1]s]
				image = %[2]q
				command = ["python3", "/train.py"]
				env = ["STALL_AT=%[3]d", "BACKEND=%[4]s"]
				volumes = ["./train.py:/train.py:ro", %[5]s]
				stop_signal = "KILL"
				ranks = 4
				resources = { cpu = 8000, memory_mb = 600 }
				checkpoint = { path = "%[6]s/%[1]s", keep = 2 }
				data = { dataset = "./points", preprocessing = "cd $YOQ_DATASET; for x in 1 2 3 4 5 6 7 8; do echo $x $((3 * x)) > $x; done" }
				`, name, image, stall, backend, volumes, h.Work)
		}
		h.Mkdir(filepath.Join(h.Work, "points"))
		writeManifest(t, h, manifest)
		r.yoq("up")

		r.yoq("train", "start", "troubled")
		r.await("stalled", "train", "logs", "troubled", "--rank", "2")
		r.await("stalled", "train", "logs", "troubled")
		if nodes := len(r.holders("app-troubled-rank")); nodes != 2 {
			t.Fatalf("the ranks are on %d nodes", nodes)
		}
		a, id := r.holder("app-troubled-rank-2")
		if !strings.Contains(a.Yoq("inspect", id), `"WORLD_SIZE=4"`) {
			t.Error("inspect does not show the rank's variables")
		}
		r.yoq("train", "start", "calm")
		r.await(`pending .* room for 0 of 4 ranks`, "train", "status", "calm")
		a.Yoq("kill", id)
		r.await(`troubled +completed +4 +0 +1 +\S+/step_20 +rank 2 exited with status 137`, "train", "status", "troubled")
		r.await(`calm +completed +4 +0 +0 `, "train", "status", "calm")

		calm, troubled := r.yoq("train", "logs", "calm", "--rank", "3"), r.yoq("train", "logs", "troubled", "--rank", "3")
		slope := cmp.Or(regexp.MustCompile(`slope 2\.6\d{8,}`).FindString(calm), "no slope")
		if t.Log(calm, "\n", troubled); !strings.HasSuffix(troubled, "rank 3 of 4 on troubled-rank-3 has 2 points, from step 8\n"+slope) {
			t.Error("the results differ")
		}
		eventuallyMatches(h, `^step_16\nstep_20\n$`, "ls", "troubled")

		for _, a := range r.agents {
			a.stop(unix.SIGTERM)
		}
		r.refused("its node cannot be reached", "train", "logs", "calm")
	})
}

func TestClusterGivesOutGPUs(t *testing.T) {
	onCluster(t, func(t *testing.T, h *testhost.Host) {
		d := installDriver(t, h) // Each node takes the same stand-ins for its own.
		d.write("state/temperature2", "95")
		r := startCluster(t, h, 1, 1, "--offline-after", "4s")
		r.join(true, true)
		r.awaitWell(3)
		writeManifest(t, h, `
			[service.model]
			IMAGE
			command = ["sleep", "600"]
			gpu = { count = 1, model = "H100" }
			replicas = 2

			[training.fit]
			IMAGE
			command = ["sh", "-c", "echo $NVIDIA_VISIBLE_DEVICES $NCCL_NET; exec sleep 600"]
			gpus = 2
			stop_signal = "KILL"
			data = { dataset = "./", preprocessing = "true" }
			resources = { memory_mb = 256, ib_required = true }`)
		r.yoq("up")
		r.yoq("train", "start", "fit")
		r.await(`^GPU-u3 IB\n`, "train", "logs", "fit", "--rank", "1")
		r.await(`(?s)"gpu_count": 4,.*"gpu_used": 3,\s*"rdma_capable": true`, "nodes", "--json")
		if nodes := len(r.holders("app-fit-rank")); nodes != 1 {
			t.Errorf("ranks that NVLink could join are on %d nodes", nodes)
		}
		if got := r.yoq("train", "scale", "fit", "--gpus", "5"); !strings.Contains(got, "room for 4 of 5") || len(r.holders("app-fit-rank")) > 0 {
			t.Errorf("with four GPUs that are free and well, scale gave %s", got)
		}
		d.write("state/temperature2", "40")
		r.await(`running +5 +5`, "train", "status", "fit")
		r.refused("(?s)yoq train pause fit.*without such GPUs free", "drain", "--wait", "agent1")
		r.yoq("drain", "--undo", "agent1")

		t.Log("the node with the job's setup dies")
		dead := r.agents[0]
		if !strings.Contains(dead.Yoq("ps", "-a"), "fit-setup") {
			dead = r.agents[1]
		}
		dead.PowerOff()
		r.await(`pending +5 +5 +1 .*room for 3 of 5`, "train", "status", "fit")
		if got := r.yoq("train", "scale", "fit", "--gpus", "3"); !strings.Contains(got, "running") {
			t.Errorf("scale gave %s", got)
		}
		r.yoq("down")
	})
}
