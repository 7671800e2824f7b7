package cgroup

import (
	"reflect"
	"testing"

	"github.com/moby/sys/mountinfo"

	"yoq/internal/container"
)

func TestResolve(t *testing.T) {
	mounts := []*mountinfo.Info{
		{FSType: "cgroup", Root: "/", Mountpoint: "/cg/cpu,cpuacct", VFSOptions: "rw,cpu,cpuacct"},
		{FSType: "cgroup", Root: "/", Mountpoint: "/cg/cpuset", VFSOptions: "rw,cpuset"},
		{FSType: "cgroup", Root: "/ci/job", Mountpoint: "/cg/memory", VFSOptions: "rw,memory"}, // as inside another container
		{FSType: "cgroup", Root: "/elsewhere", Mountpoint: "/cg/pids", VFSOptions: "rw,pids"},
		{FSType: "cgroup2", Root: "/", Mountpoint: "/cg/unified"},
	}
	got := resolve("4:pids:/ci\n3:memory:/ci/job/a\n2:cpu,cpuacct:/b\n1:name=systemd:/\n0::/c:d\n", mounts)
	want := membership{"/cg/unified/c:d", "/cg/unified", map[string]string{
		"memory": "/cg/memory/a", "cpu": "/cg/cpu,cpuacct/b", "cpuacct": "/cg/cpu,cpuacct/b",
	}}
	if !reflect.DeepEqual(got, want) || got.pureV2() {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestEveryWeightSurvivesTheSpec(t *testing.T) {
	for weight := uint64(1); weight <= 10000; weight++ {
		required, _ := container.Limits{CPUWeight: weight}.Resources()
		if got := weightOf(*required.CPU.Shares); got != int64(weight) {
			t.Fatalf("weight %d came back as %d", weight, got)
		}
	}
}
