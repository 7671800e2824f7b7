package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"yoq/test/testhost"
)

const (
	listNodes = `cd /dev; echo $NVIDIA_VISIBLE_DEVICES $CUDA_VISIBLE_DEVICES $(find nvidia* -type c | sort)`
	whichGPUs = "echo $NVIDIA_VISIBLE_DEVICES"
)

func TestGPUsAreGivenOutOnce(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		h.Setenv("YOQ_DRIVER_ROOT", h.Work) // The machine may have real ones.
		none := driver{Host: h, t: t}
		none.prints(`^No GPUs`, "gpu", "topo")
		none.prints(`"source": "none",\s*"gpus": \[\],\s*"infiniband": \[\]`, "gpu", "topo", "--json")
		none.refuses("no NVIDIA GPU with a driver; `yoq doctor`", withGPUs("1", "true")...)
		none.refuses("takes two GPUs, and 0", "gpu", "bench")

		d := installDriver(t, h)
		d.prints(`GPU0 +X +PIX +SYS +SYS +SYS\s+GPU1 +PIX +X +SYS +NV +SYS\s+GPU2 +SYS +SYS +X +NODE +PIX`, "gpu", "topo")
		d.prints(`"nvml".*"550.54.15".*"index": 1,.*"vram_mb": 40960,\s*"pci_bus_id": "0000:2a:00.0",\s*"numa_node": 0.*"8.0",\s*"nvlink_peers": \[\s*3\s*\].*"rate_gbps": 200,\s*"gdr_supported": true`, "gpu", "topo", "--json")
		d.prints(`^GPU-u2 0 nvidia-uvm nvidia1 nvidiactl\n`, withGPUs("1", "sh", "-c", listNodes)...)
		d.prints(`^GPU-u1,GPU-u3 0,1 nvidia-uvm nvidia0 nvidia2 nvidiactl\n`, withGPUs("2", "sh", "-c", listNodes)...)
		d.prints(`^GPU-u0\n`, withGPUs("1,model=h100", "sh", "-c", whichGPUs)...)
		d.prints(`^linked\n`, "run", "--rm", "--read-only", "-e", "LD_LIBRARY_PATH=/else", "--gpus", "all", testhost.Debian, "nvidia-smi")

		h.Yoq("run", "-d", "--name", "holder", "--gpus", `"device=1,GPU-u2"`, testhost.Busybox, "sleep", "600")
		d.prints(`^GPU-u1,GPU-u2\n`, "exec", "holder", "sh", "-c", whichGPUs)
		d.refuses("GPU 1 is in use by holder", withGPUs("device=1,share=time", "true")...)
		d.refuses("2 of the 4 GPUs asked for are free; GPU 1 is in use by holder", withGPUs("all", "true")...)
		d.write("state/double3", "2")
		d.refuses("GPU 3 is failing: it has had 2 memory errors", withGPUs("2", "true")...)
		d.write("state/lost0", "1")
		d.refuses("0 of the 1 .*GPU 0 is failing: GPU is lost", withGPUs("1", "true")...)
		d.write("state/lost0", "0")
		h.Yoq("run", "-d", "--name", "sharer", "--gpus", "share=time", testhost.Busybox, "sleep", "600")
		d.prints(`^GPU-u0\n`, withGPUs("share=time", "sh", "-c", whichGPUs)...)
		h.Yoq("rm", "-f", "holder", "sharer")

		var racers []*exec.Cmd
		for i := range 5 {
			racers = append(racers, h.Command("yoq", "run", "-d", "--no-net", "--name", fmt.Sprint("racer", i), "--gpus", "1", testhost.Busybox, "sleep", "600"))
			check(t, racers[i].Start())
		}
		var winners []string
		for i, racer := range racers {
			if racer.Wait() == nil {
				winners = append(winners, fmt.Sprint("racer", i))
			}
		}
		if d.prints(`(healthy +racer\d\n.*){3}unhealthy`, "gpu", "topo"); len(winners) != 3 {
			t.Errorf("%q have the three GPUs that are well", winners)
		}
		h.Yoq(append([]string{"rm", "-f"}, winners...)...)

		d.write("state/broken0", "1")
		d.prints(`"procfs".*"550.54.15".*"uuid": "GPU-u3".*"numa_node": 1`, "gpu", "topo", "--json")
		d.prints(`^GPU-u0 0 nvidia-uvm nvidia3 nvidiactl\n`, withGPUs("device=0", "sh", "-c", listNodes)...)
	})
}

// TestGPUDeviceRules gives a container the nodes of all GPUs, which only the cgroup then keeps from it.
func TestGPUDeviceRules(t *testing.T) {
	testhost.Run(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		d := installDriver(t, h)
		d.prints(`^.*/mine.*No such device or address\n.*/other.*Operation not permitted\n$`, "run", "--rm", "--no-net", "--gpus", "device=0",
			"-v", d.root+"/dev/nvidia3:/mine", "-v", d.root+"/dev/nvidia2:/other", testhost.Busybox, "sh", "-c", "cat /mine /other 2>&1; echo > /dev/null")
	})
}

func TestGPUSharingAndCDI(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		d := installDriver(t, h)
		d.prints(`"gpu_count": 4,\s*"message_size_bytes": 1048576,\s*"iterations": 3,\s*"transport": "mixed".*"from": 0,\s*"to": 1,\s*"transport": "host",\s*"gigabytes_per_second": (0\.|1\.0[0-4])`,
			"gpu", "bench", "--size", "1m", "--iterations", "3", "--json")
		d.prints(`^FROM.*\n1 +3 +nvlink +\d\.\d\d\n3 +1 +nvlink +\d\.\d\d\n$`, "gpu", "bench", "--gpus", "2", "--size", "1m", "--iterations", "3")
		d.refuses("cuMemAlloc_v2: out of memory", "gpu", "bench", "--size", "2g")

		d.refuses("not in MIG mode", "gpu", "mig", "create", "0", "3g.20gb")
		h.Yoq("gpu", "mig", "enable", "0")
		d.prints(`0 +3g.20gb +20480 MiB +2\n`, "gpu", "mig", "profiles")
		d.prints(`^MIG-u01\n`, "gpu", "mig", "create", "0", "3g.20gb")
		h.Yoq("run", "-d", "--name", "first", "--no-net", "--gpus", "device=0:0", testhost.Busybox, "sleep", "600")
		d.prints(`^MIG-u02\n`, "gpu", "mig", "create", "0", "3g.20gb")
		d.refuses("no room", "gpu", "mig", "create", "0", "3g.20gb")
		d.prints(`^MIG-u02 MIG-u02 nvidia-caps/nvidia-cap30 nvidia-caps/nvidia-cap31 nvidia-uvm nvidia3 nvidiactl\n`, withGPUs("model=3g.20gb", "sh", "-c", listNodes)...)
		d.refuses("cut into MIG instances", withGPUs("device=0", "true")...)
		d.refuses("in use by first", "gpu", "mig", "destroy", "MIG-u01")
		d.refuses("in use by first", "gpu", "mig", "disable", "0")
		h.Yoq("gpu", "mig", "destroy", "0:1")
		d.prints(`\n0:0 +3g.20gb +20480 MiB +MIG-u01\n$`, "gpu", "mig", "list")
		d.prints(`20480 MiB +1\n`, "gpu", "mig", "profiles")
		h.Yoq("rm", "-f", "first")

		d.refuses("MPS is not running", withGPUs("share=mps", "true")...)
		d.prints(`^GPU-u3\n$`, "gpu", "mps", "start", "3")
		h.Yoq("run", "-d", "--name", "client", "--no-net", "--gpus", "share=mps", testhost.Busybox, "sleep", "600")
		d.prints(`^GPU-u3\ndaemon\nGPU-u3\n$`, withGPUs("all,share=mps", "sh", "-c", "cat $CUDA_MPS_PIPE_DIRECTORY/control /dev/shm/mps; echo $CUDA_VISIBLE_DEVICES")...)
		if _, err := os.Stat("/dev/shm/mps"); err == nil {
			t.Error("the daemon has the host's /dev/shm")
		}
		d.refuses("set aside for MPS", withGPUs("device=3", "true")...)
		d.refuses("in use by client", "gpu", "mps", "stop")
		h.Yoq("rm", "-f", "client")
		h.Yoq("gpu", "mps", "stop")
		d.refuses("not running", "gpu", "mps", "status")

		d.write("etc/cdi/nvidia.yaml", strings.ReplaceAll(`
cdiVersion: 0.5.0
kind: nvidia.com/gpu
devices:
- {name: "1", containerEdits: {env: [BY=cdi], deviceNodes: [{path: /dev/nvidia2, hostPath: ROOT/dev/nvidia2}]}}
containerEdits:
  env: [NVIDIA_VISIBLE_DEVICES=void]
  mounts:
  - {hostPath: ROOT/usr/lib/libcuda.so.550.54.15, containerPath: /opt/driver/libcuda.so.550.54.15, options: [ro, bind]}
  - {hostPath: ROOT/usr/bin/nvidia-smi, containerPath: /usr/bin/nvidia-smi, options: [ro, bind]}
  hooks:
  - {hookName: createContainer, path: /usr/bin/nvidia-cdi-hook, args: [nvidia-cdi-hook, create-symlinks, --link, "libcuda.so.550.54.15::/opt/driver/libcuda.so"]}
`, "ROOT", d.root))
		d.write("etc/cdi/other.json", "\ufeff"+`{"cdiVersion": "0.5.0", "kind": "example.com/card", "devices": [
			{"name": "a", "containerEdits": {"env": ["CARD=a"], "deviceNodes": [{"path": "/dev/card", "hostPath": "/dev/zero"}]}},
			{"name": "b", "containerEdits": {"hooks": [{"hookName": "prestart", "path": "/bin/true"}]}}]}`)
		d.prints(`^linked\ncdi GPU-u1 a\n/dev/card\n/dev/nvidia2\n/opt/driver/libcuda.so\n$`, "run", "--rm", "--no-net", "--device", "nvidia.com/gpu=1", "--device", "example.com/card=a",
			testhost.Debian, "sh", "-c", "nvidia-smi; echo $BY $NVIDIA_VISIBLE_DEVICES $CARD; ls /dev/card /dev/nvidia* /opt/driver/*.so")
		d.refuses("has the hook /bin/true", "run", "--rm", "--device", "example.com/card=b", testhost.Busybox)
		d.refuses("no CDI spec has the device example.com/card=c", "run", "--rm", "--device", "example.com/card=c", testhost.Busybox)
	})
}

func TestAppsWithGPUs(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		d, told := installDriver(t, h), make(chan string, 16)
		webhook := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			var notice struct{ Metric, State string }
			_ = json.NewDecoder(r.Body).Decode(&notice) // What is wrong shows below.
			told <- notice.Metric + " " + notice.State
		}))
		hears := func(state string) {
			if got := slices.Sorted(slices.Values([]string{<-told, <-told})); got[0] != "gpu_ecc_errors "+state || got[1] != "gpu_temperature_c "+state {
				t.Errorf("the webhook heard %q", got)
			}
		}
		defer webhook.Close()
		for version := range 2 { // There is no GPU to spare for the update.
			writeManifest(t, h, fmt.Sprintf(`
				[service.model]
				IMAGE
				command = ["sleep", "60%d"]
				gpu = { count = 1, vram_min_mb = 50000 }
				alerts = { gpu_temperature_c = 80, gpu_percent = 90, gpu_ecc_errors = 5, interval = 1, webhook = %q }

				[service.mesh]
				IMAGE
				command = ["sleep", "60%[1]d"]
				gpu.model = "A100"
				gpu_mesh.world_size = 2

				[worker.pair]
				IMAGE
				command = ["sh", "-c", "echo $RANK/$WORLD_SIZE $NVIDIA_VISIBLE_DEVICES"]
				gpu.share = "time"
				gpu_mesh.world_size = 1`, version, webhook.URL))
			h.Yoq("up", "-d")
		}
		d.prints(`^1 2 0 app-mesh-1:29500 GPU-u3 =mlx5_0 IB\n/dev/infiniband/uverbs0\n<system version="1">\n  <cpu numaid="1">\n    <pci busid="0000:4a:00.0"></pci>\n    <pci busid="0000:31:00.0">\n      <pci busid="0000:3b:00.0">`,
			"exec", "app-mesh-2", "sh", "-c", "echo $RANK $WORLD_SIZE $LOCAL_RANK $MASTER_ADDR:$MASTER_PORT $NVIDIA_VISIBLE_DEVICES $NCCL_IB_HCA $NCCL_NET; ls /dev/infiniband/uv*; cat $NCCL_TOPO_FILE")
		d.prints(`^0/1 GPU-u2\n$`, "run-worker", "pair")
		d.refuses("world_size", "service", "scale", "mesh", "3")

		d.write("state/temperature0", "86")
		d.write("state/single0", "7")
		hears("firing")
		s := startServe(t, h)
		s.await(h, "/v1/metrics?mode=gpu", `^\{"gpu_metrics":\[\{"index":0,"temperature_c":86,"utilization_gpu":75,"utilization_mem":25,"memory_used_mb":512,"memory_total_mb":81920,"power_watts":250.5,"ecc_single":7,"ecc_double":0,"health":"warning".*"power_watts":null`)
		s.await(h, "/v1/metrics?format=prometheus", `(?s)yoq_gpu_temperature_celsius\{gpu="0"\} 86\n.*yoq_gpu_utilization_ratio\{gpu="0"\} 0.75\n.*yoq_gpu_ecc_errors_total\{gpu="0",type="single"\} 7\n`)
		h.Yoq("down")
		hears("resolved")

		writeContext(t, h, "compose.yaml", fmt.Sprintf(`
name: shop
services:
  one: {image: %[1]s, command: sleep 600, deploy: {resources: {reservations: {devices: [{driver: nvidia, device_ids: ["3"], capabilities: [gpu], options: {share: time}}]}}}}
  two: {image: %[1]s, command: sleep 600, gpus: [{count: all, options: {share: time}}]}`, testhost.Busybox))
		h.Yoq("up", "-d", "-f", "compose.yaml")
		d.prints(`\n3 .*(shop-one-1, shop-two-1|shop-two-1, shop-one-1)\n`, "gpu", "topo")
		h.Yoq("down", "-f", "compose.yaml")
	})
}
