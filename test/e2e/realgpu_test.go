//go:build gpu

package e2e

import (
	"strings"
	"testing"

	"yoq/internal/gpu"
	"yoq/test/testhost"
)

// TestRealGPUs needs NVIDIA's driver, and GPUs that nothing else uses. It changes no MIG setting.
func TestRealGPUs(t *testing.T) {
	testhost.Run(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		m := decoded[gpu.Machine](t, h.Yoq("gpu", "topo", "--json"))
		free := m.Free(gpu.Request{Count: gpu.All}, nil)
		if m.Source != "nvml" || len(free) == 0 {
			t.Fatalf("NVML shows no GPU that can be used: %+v", m)
		}
		t.Log(h.Yoq("gpu", "topo"))
		for _, d := range free {
			listed := h.Yoq("run", "--rm", "--gpus", "device="+d.ID(), testhost.Debian, "nvidia-smi", "-L")
			if !strings.Contains(listed, d.UUID) || strings.Count(listed, "UUID: GPU-") != 1 {
				t.Errorf("given GPU %s, a container lists:\n%s", d.ID(), listed)
			}
			const cuInit = `import ctypes; print(ctypes.CDLL("libcuda.so.1").cuInit(0))`
			if status := h.Yoq("run", "--rm", "--gpus", "device="+d.ID(), testhost.Python, "python3", "-c", cuInit); status != "0" {
				t.Errorf("on GPU %s, cuInit returns %s", d.ID(), status)
			}
		}
		if bench := h.Try(h.Command("yoq", "gpu", "bench")); (bench.Status == 0) != (len(m.Free(gpu.Request{}, nil)) > 1) {
			t.Errorf("gpu bench gave %+v", bench)
		} else {
			t.Log(bench.Stdout)
		}
	})
}
