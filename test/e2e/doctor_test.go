package e2e

import (
	"encoding/json"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"yoq/test/testhost"
)

type finding struct{ Name, Status, Message string }

func doctor(t *testing.T, h *testhost.Host) (findings map[string]finding, status int) {
	t.Helper()
	result := h.Try(h.Command("yoq", "doctor", "--json"))
	var list []finding
	if err := json.Unmarshal([]byte(result.Stdout), &list); err != nil {
		t.Fatalf("doctor: %v: %+v", err, result)
	}
	findings = make(map[string]finding)
	for _, f := range list {
		findings[f.Name] = f
	}
	return findings, result.Status
}

// A remedy follows the fault after a semicolon, as in yoq's errors.
var faultAndRemedy = regexp.MustCompile(`\w.*; \S`)

func TestDoctorOnAWorkingHost(t *testing.T) {
	testhost.Both(t, testhost.Config{Delegated: true}, func(t *testing.T, h *testhost.Host) {
		findings, status := doctor(t, h)
		if status != 0 {
			t.Errorf("exit status %d", status)
		}
		for name := range strings.FieldsSeq("kernel cgroup-v2 ebpf gpu wireguard infiniband disk-space user-namespaces subuids dataplane") {
			if f := findings[name]; f.Status != "PASS" && (f.Status != "WARN" || !faultAndRemedy.MatchString(f.Message)) {
				t.Errorf("%s: %+v; want PASS, or WARN with a remedy", name, f)
			}
		}
		if gpus, _ := filepath.Glob("/dev/nvidia[0-9]*"); (len(gpus) == 0) != (findings["gpu"].Status == "WARN") {
			t.Errorf("with the GPUs %q: %+v", gpus, findings["gpu"])
		}
		if f := findings["cgroup-v2"]; testhost.CgroupV2() && f.Status != "PASS" {
			t.Errorf("on cgroups v2: %+v", f)
		}
		for _, name := range []string{"firewall", "subnet"} {
			if f := findings[name]; f.Status != "PASS" {
				t.Errorf("%s: %+v; want PASS", name, f)
			}
		}
		mode := "(?i)bpf"
		if h.Rootless {
			mode = "userspace"
		}
		if f := findings["dataplane"]; !regexp.MustCompile(mode).MatchString(f.Message) {
			t.Errorf("%+v; want a match for %#q", f, mode)
		}
	})
}

func TestDoctorMeasuresTheDisk(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		h.SmallDisk(h.State(), 4<<20)
		findings, status := doctor(t, h)
		f := findings["disk-space"]
		if f.Status == "PASS" || !faultAndRemedy.MatchString(f.Message) {
			t.Errorf("with 4 MiB free: %+v; want a complaint and a remedy", f)
		}
		if (f.Status == "FAIL") != (status == 1) {
			t.Errorf("exit status %d after %+v", status, f)
		}
	})
}
